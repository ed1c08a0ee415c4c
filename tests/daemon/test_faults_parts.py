"""Who waits and what is shed when something fails, part by part and on simulated time."""

import asyncio
import shutil
import sqlite3
import threading
from types import SimpleNamespace
from unittest.mock import AsyncMock, Mock

import pytest
import structlog
from hypothesis import given
from hypothesis import strategies as st

from tests.daemon.test_dispatch import DONE, Bus, decision
from vitalgate.api import Actuator, Message, Outcome, Reading, Request, VitalgateError, Wearer
from vitalgate.config.settings import Reaction
from vitalgate.engine.core import Engine
from vitalgate.engine.detect.plan import Plan
from vitalgate.runtime.delivery import deliveries, dispatch
from vitalgate.runtime.form_entries import FormEntries
from vitalgate.runtime.mqtt import allowance
from vitalgate.runtime.mqtt.bulk_reading import PacketSplitter
from vitalgate.runtime.mqtt.bus import _publish_packet
from vitalgate.runtime.pin_checker import PinChecker
from vitalgate.runtime.queues import FairQueue
from vitalgate.runtime.storage import Storage
from vitalgate.runtime.supervision import logs
from vitalgate.runtime.supervision import retries as supervise
from vitalgate.runtime.supervision.health import Health
from vitalgate.store import chain, open_store

DAY = 86_400


@pytest.fixture
def store(tmp_path):
    with open_store(tmp_path / "data") as opened:
        opened.db.execute("PRAGMA synchronous = OFF")
        yield opened


def readings(count):
    return [Reading(wearer=f"w{n}", kind="k", value=n, t=n, expires=0) for n in range(count)]


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.01)


class Uplink:
    """A pager that may be out of reach, beside a door that is not."""

    def __init__(self, store, monkeypatch, reactions=()):
        self.up, self.paged, self.tries, self.now = False, [], 0, 0.0
        self._later, health = asyncio.Event(), Health()
        clock = SimpleNamespace(time=lambda: 0, monotonic=lambda: self.now)
        monkeypatch.setattr("vitalgate.runtime.delivery.deadline.time", clock)
        monkeypatch.setattr(supervise.Backoff, "wait", lambda _: self._later.wait())
        monkeypatch.setattr(deliveries, "_MAX_UNDER_WAY_EACH", 5)
        monkeypatch.setattr(dispatch, "_RETRY_JOURNAL_S", 0.01)
        actuators = [
            Actuator(target="pager", actions=["do", "send"], act=self._page),
            Actuator(target="thing", actions=["do"], act=AsyncMock(return_value=DONE)),
        ]
        storage, self.bus = Storage(store, 1, health), Bus()
        self.made = dispatch.Dispatcher(
            actuators, storage, self.bus, health, AsyncMock(), reactions
        )

    async def _page(self, decision, bus):
        self.tries += 1
        if not self.up:
            raise ConnectionError("no route")
        if decision.key == "indigestible":
            return Outcome("failed", "the server answered 500", retry=True)
        self.paged.append(decision.key)
        return DONE

    async def page(self, *keys, valid_s=DAY):
        page = {"target": "pager", "durable": True, "valid_s": valid_s}
        return await self.made.submit([decision(**page, key=key) for key in keys])

    async def until_states(self, *states):
        def read(store):
            return tuple(each.outcome.state for each in store.journal.all("responders"))

        async with asyncio.timeout(30):
            while await self.made._storage.call(read) != states:
                await asyncio.sleep(0.01)

    def wait(self, seconds):
        self.now += seconds
        earlier, self._later = self._later, asyncio.Event()
        earlier.set()

    async def drain(self):
        self.up = True
        await until(lambda: self.wait(1) or not self.made._deliveries.tasks)


async def test_a_day_without_the_uplink_loses_no_message_and_holds_up_no_door(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    for hour in range(24):
        page = {"target": "pager", "durable": True}
        await link.made.submit([decision(**page, key=f"alarm {hour}", valid_s=7 * DAY)])
        await link.made.submit([decision(**page, key=f"note {hour}", valid_s=1800)])
        (unlock,) = await link.made.submit([decision(valid_s=60)])
        assert (await link.made.settled(unlock, 30)).outcome == DONE
        link.wait(3600)
    assert len(link.made._deliveries.tasks) <= 5
    await link.drain()
    assert link.paged == [f"alarm {hour}" for hour in range(24)]
    assert store.journal.outbox() == []


async def test_a_new_alarm_waits_out_no_back_off_and_overtakes_nothing(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    await link.page("first", "second")
    await link.until_states("unreachable", "unreachable")
    link.up = True
    await link.page("third")
    await link.until_states("done", "done", "done")
    assert link.paged == ["first", "second", "third"]


async def test_the_outbox_keeps_its_order_over_a_restart(store, monkeypatch):
    keys = [f"alarm {number}" for number in range(12)]
    page = {"target": "pager", "durable": True, "valid_s": DAY}
    store.journal.record([decision(**page, key=key) for key in keys])
    link = Uplink(store, monkeypatch)
    await link.made.recover([])
    await until(lambda: link.tries)
    await link.drain()
    assert link.paged == keys


async def test_a_message_that_its_target_chokes_on_holds_up_no_other(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    link.up = True
    await link.page("indigestible", "alarm")
    await link.until_states("failed", "done")
    assert [each.decision.key for each in store.journal.outbox()] == ["indigestible"]


async def test_a_message_runs_out_while_it_waits_behind_another(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    await link.page("alarm")
    await link.page("note", valid_s=60)
    await link.until_states("unreachable", "unreachable")
    await until(lambda: link.wait(61) or len(link.made._deliveries.tasks) == 1)
    await link.drain()
    await link.until_states("done", "unknown")


async def test_what_is_erased_while_it_is_retried_is_never_sent(store, monkeypatch):
    def erase(store):
        with store.db:
            store.journal.rewrite(erased.id, None)

    link = Uplink(store, monkeypatch)
    erased, _ = await link.page("erased", "kept")
    await link.until_states("unreachable", "unreachable")
    await link.made._storage.call(erase)
    await link.drain()
    assert link.paged == ["kept"]


async def test_an_outcome_that_could_not_be_journalled_is_written_later(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    await link.page("money")
    await link.until_states("unreachable")
    await link.made._storage.call(lambda it: it.db.execute("PRAGMA query_only = ON"))
    await link.drain()
    await link.made._storage.call(lambda it: it.db.execute("PRAGMA query_only = OFF"))
    await link.until_states("done")
    assert (link.paged, store.journal.outbox()) == (["money"], [])


async def test_a_parked_message_outlasts_a_journal_that_cannot_be_read(store, monkeypatch):
    link, keys = Uplink(store, monkeypatch), [f"alarm {number}" for number in range(7)]
    get, failing = store.journal.get, [(await link.page(*keys))[5].id]

    def flaky_get(id):
        if id in failing:
            failing.clear()
            raise sqlite3.OperationalError("disk I/O error")
        return get(id)

    monkeypatch.setattr(store.journal, "get", flaky_get)
    await link.drain()
    assert (link.paged, failing) == (keys, [])


async def test_an_announcement_that_raises_ends_no_delivery(store, monkeypatch):
    link = Uplink(store, monkeypatch)
    link.bus.publish = AsyncMock(side_effect=ValueError("Payload too large."))
    await link.page("alarm")
    with pytest.raises(ValueError, match="too large"):
        await link.made.run()
    await link.drain()
    assert link.paged == ["alarm"]


@pytest.mark.parametrize("disk_is_back_first", [False, True])
async def test_an_alarm_that_cannot_be_journalled_is_paged_once_and_written_later(
    store, monkeypatch, disk_is_back_first
):
    link = Uplink(store, monkeypatch, [Reaction(policy="p", do="send", target="pager")])
    store.db.execute("PRAGMA query_only = ON")
    alarm = decision(target=None, durable=True, key="fall", valid_s=DAY)
    payment = decision(target="pager", durable=True, key="money", valid_s=DAY)
    for batch in ([alarm, payment], [alarm]):
        await link.made.submit(batch)
    await until(lambda: link.tries and link.bus.topics)
    if not disk_is_back_first:
        await link.drain()
    await link.made._storage.call(lambda it: it.db.execute("PRAGMA query_only = OFF"))
    await link.made._catching_up
    await link.drain()
    assert (link.paged, link.bus.topics) == (["1/p/fall"], ["vitalgate/decision/p"])
    assert [each.outcome.ok for each in store.journal.all("responders")] == [True, True]
    assert (store.journal.outbox(), chain.verify(store.db).faults) == ([], [])


async def test_the_journal_waits_for_neither_a_long_history_nor_a_query(store):
    storage, asked, answered = Storage(store, 1, Health()), threading.Event(), threading.Event()
    storage.remember(readings(10_000))
    query = asyncio.create_task(storage.read(lambda _: asked.set() or answered.wait(30)))
    flush = asyncio.create_task(storage.flush())
    await until(asked.is_set)
    written = []
    while not flush.done():
        count = "SELECT count(*) FROM history"
        written.append(await storage.call(lambda it, q=count: it.db.execute(q).fetchone()[0]))
    assert not query.done()
    answered.set()
    assert await query
    assert await storage.read(lambda it: len(it.history.between(0, DAY))) == 10_000
    assert any(0 < each < 10_000 for each in written)


async def test_pruning_in_parts_takes_just_what_is_too_old(store):
    store.history.add(readings(12_000))
    await Storage(store, 1, Health(), lambda: DAY + 11_500).prune()
    assert [row[0] for row in store.history.between(0, DAY)] == list(range(11_500, 12_000))


def test_new_history_takes_the_pages_of_what_has_expired_and_of_nothing_else(store):
    def pages():
        return [store.db.execute(f"PRAGMA {it}_count").fetchone()[0] for it in ("page", "freelist")]

    old, new = readings(4000)[1000:3000], readings(4000)[3000:]
    store.history.add(old)
    before, _ = pages()
    store.history.add(new, expired_before=2000)
    assert [row[0] for row in store.history.between(0, DAY)] == list(range(2000, 4000))
    assert pages() == pytest.approx([before, 0], abs=before / 20)


async def test_a_memo_that_could_not_be_saved_is_saved_later(store):
    engine, health = Engine(Plan([])), Health()
    dossiers = engine.wearers.dossiers
    dossiers.held = frozenset(["w"])
    dossiers.by_wearer["w"] = SimpleNamespace(unsaved={"steps": "12"})
    host = SimpleNamespace(call=AsyncMock(side_effect=lambda work: work(engine)))
    desk = FormEntries({}, host, Storage(store, 1, health), health)
    for full in ("ON", "OFF"):
        store.db.execute(f"PRAGMA query_only = {full}")
        await desk._save_memos()
    assert store.facts.memos_of("w") == {"steps": 12}


async def test_a_service_that_the_disk_fails_is_not_kept_waiting_ever_longer(monkeypatch):
    monkeypatch.setattr(supervise.asyncio, "sleep", sleep := AsyncMock())
    run = AsyncMock(side_effect=[*[sqlite3.OperationalError("full")] * 9, None])
    await supervise.keep_running("engine", run, Health())
    assert [call.args for call in sleep.call_args_list] == [(1,)] * 9


async def test_senders_take_turns_and_a_flood_sheds_only_its_own():
    shed = []
    queue = FairQueue(10, lambda item: item[0], shed.append)
    for number in range(100):
        queue.put(("hose", number))
        if number % 40 == 0:
            queue.put(("door", number))
    taken = [await anext(queue) for _ in range(10)]
    assert [each for each in taken[:6] if each[0] == "door"] == [("door", n) for n in (0, 40, 80)]
    assert shed == [("hose", number) for number in range(93)]


def test_a_sender_gets_its_burst_and_then_its_rate_and_no_one_elses(monkeypatch):
    monkeypatch.setattr(allowance, "time", clock := SimpleNamespace(monotonic=lambda: 0))
    gate, size = allowance.Allowance(Health()), (64 << 10) - allowance.OVERHEAD_BYTES
    assert sum(gate.admits("hose", size) for _ in range(1000)) == 512
    assert gate.admits("band", size)
    clock.monotonic = lambda: 10
    assert sum(gate.admits("hose", size) for _ in range(1000)) == 80


@given(
    st.lists(st.tuples(st.text(min_size=1, max_size=5), st.sampled_from([0, 1, 120, 17_000]))),
    st.integers(1, 5000),
)
def test_messages_are_read_the_same_however_the_stream_is_cut(shapes, piece):
    sent, heard, ping = [Message(topic, bytes(size)) for topic, size in shapes], [], b"\xd0\0"
    stream, splitter = (
        b"".join(_publish_packet(it) + ping for it in sent),
        PacketSplitter(heard.append),
    )
    for start in range(0, len(stream), piece):
        splitter.feed(stream[start : start + piece])
    assert (heard, splitter.others) == (sent, ping * len(sent))


@pytest.mark.parametrize("crashed", [False, True])
def test_a_database_cut_at_any_length_is_whole_or_refused_every_time(store, tmp_path, crashed):
    store.people.enroll("Ann")
    store.history.add(readings(300))
    store.db.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    if crashed:  # The log then holds the first page, from which SQLite takes the file's size.
        store.journal.record([decision(params={"long": "x" * 9000})])
    size = (store.data_dir / "vitalgate.db").stat().st_size
    for length in [0, 1, 99, 511, 512, *range(4096, size, 8192), size - 4096, size - 1, size]:
        folder = shutil.copytree(store.data_dir, tmp_path / "cut", dirs_exist_ok=True)
        with (folder / "vitalgate.db").open("r+b") as file:
            file.truncate(length)
        for _ in range(2):
            try:
                with open_store(folder) as cut:
                    found = (
                        cut.db.execute("PRAGMA integrity_check").fetchone()[0],
                        len(cut.history.between(0, DAY)),
                    )
            except VitalgateError as error:
                assert length < size and "`vitalgate restore`" in str(error)
                assert (folder / "vitalgate.db").stat().st_size == length
            else:
                assert found == ("ok", 300)
                assert crashed or length == size


def test_once_a_topic_is_turned_away_its_other_messages_are_only_counted():
    heard, counts = [], []
    splitter = PacketSplitter(
        lambda it: heard.append(it.topic) or it.topic != "hose", counts.append
    )
    splitter.feed(b"".join(_publish_packet(Message(it, b"")) for it in ["hose", "band"] * 3))
    assert (heard, counts) == (["hose", "band", "band", "band"], [2])


async def test_on_a_full_disk_a_duress_pin_opens_nothing_and_raises_the_alarm(store):
    store.people.enroll("Ann")
    store.pins.set("Ann", "406193")
    store.pins.set("Ann", "731905", duress=True)
    store.db.execute("PRAGMA query_only = ON")
    request = Request(policy="access", id="1", t=0, target="front", params={"pin": "731905"})
    desk = PinChecker(Storage(store, 1, Health()))
    checked, alarms = await desk.check(request, Wearer("ann", ("Ann",)), sending=True)
    assert (checked.pin, len(alarms)) == ("locked", 1)


def test_a_log_that_cannot_be_written_stops_nothing(monkeypatch, cleanup):
    full = Mock(**{"write.side_effect": OSError("full"), "isatty.return_value": False})
    monkeypatch.setattr(logs, "sys", SimpleNamespace(stderr=full))
    cleanup.callback(structlog.reset_defaults)
    logs.configure_logs()
    structlog.get_logger().info("decision")
    assert full.write.called
