"""The journal and the summaries reach a real hub in order and once, whatever is lost on the way."""

import asyncio
import json
import random
import time
from contextlib import nullcontext, suppress
from functools import partial, reduce
from types import SimpleNamespace
from typing import get_args

import numpy as np
import pytest
from typer.testing import CliRunner

from tests.hub.test_hub_people import ANN, back_up, shared, sync
from vitalgate.api import (
    Category,
    Decision,
    Frame,
    Outcome,
    Reading,
    Reason,
    RefusedError,
    VitalgateError,
)
from vitalgate.cli.hub import app
from vitalgate.features.hub import wire
from vitalgate.features.hub.member.forwarding import JournalFeed, SampleFeed, SummaryFeed, forward
from vitalgate.features.hub.messages import Append, Forget, LogRecord, Status
from vitalgate.runtime.queues import SheddingQueue
from vitalgate.store import changes, privacy

DEEP = reduce(lambda inner, _: [inner], range(40), [])


def decide(gateway, *summaries, **fields):
    common = {"action": "note", "reasons": [Reason("so", True)], "policy": "p", "t": time.time()}
    return gateway.store.journal.record([Decision(summary=s, **common | fields) for s in summaries])


async def send_journal(gateway):
    """From a fresh start, as after kill -9, until it has all gone or an answer is lost."""
    feed = JournalFeed(gateway.storage, gateway.link, lambda: 0)
    sending = asyncio.create_task(forward(feed, gateway.link))
    while not sending.done():
        if not await gateway.storage.call(lambda store: changes.count_after(store.db, feed.sent)):
            sending.cancel()
        await asyncio.sleep(0.01)
    with suppress(ConnectionError, asyncio.CancelledError):
        await sending


async def held(fleet, gateway, log="journal"):
    return [each.value async for each in fleet.archive.logs[log].scan(f"{gateway.name}.>")]


async def summaries(fleet, gateway):
    return [record.body["summary"] for record in await held(fleet, gateway)]


async def test_lost_answers_and_two_senders_at_once_double_nothing(gateways, fleet):
    (gateway,), chance = await gateways("reporter"), random.Random(1)
    decide(gateway, *map(str, range(250)))
    gateway.lose = lambda call: bool(call.records) and chance.random() < 0.7
    for _ in range(3):
        await asyncio.gather(send_journal(gateway), send_journal(gateway))
    gateway.lose = lambda call: False
    await send_journal(gateway)
    assert await summaries(fleet, gateway) == list(map(str, range(250)))


async def test_only_its_category_makes_a_decision_an_alarm(gateways, fleet):
    (gateway,) = await gateways("reporter")
    for category in get_args(Category):
        decide(gateway, category, category=category, durable=True)
    await send_journal(gateway)
    alarms = [each.body["summary"] for each in await held(fleet, gateway) if each.is_alarm]
    assert alarms == ["warning", "alarm"]


async def test_an_outcome_keeps_its_place_and_a_huge_entry_blocks_nothing(gateways, fleet):
    (gateway,) = await gateways("reporter")
    (alarm,) = decide(gateway, "alarm", category="alarm", durable=True)
    decide(gateway, "huge", params={"x": "x" * wire.MAX_BYTES})
    gateway.store.journal.settle(alarm.id, Outcome("published", ok=True))
    await send_journal(gateway)
    first, huge, last = await held(fleet, gateway)
    assert (first.kind, first.body["outcome"], huge.body["shortened"]) == ("alarm", None, True)
    assert (last.kind, last.body["id"], last.body["outcome"]["state"]) == ("change", 1, "published")


async def test_what_the_hub_could_not_read_back_is_shortened_or_refused(gateways, fleet):
    (gateway,) = await gateways("reporter")
    for body in ({"x": DEEP}, {"x": "x" * (wire.MAX_BYTES - 200)}):
        with pytest.raises(RefusedError, match="too large, or nests too deeply"):
            await gateway.link.call(Append("journal", "", [LogRecord("1", "decision", body)]), str)
    decide(gateway, "deep", params={"x": DEEP})
    await send_journal(gateway)
    assert await summaries(fleet, gateway) == ["deep"]


async def test_a_journal_that_has_aged_out_at_the_hub_is_not_sent_again(gateways, fleet):
    (gateway,) = await gateways("reporter")
    decide(gateway, "old")
    await send_journal(gateway)
    await fleet.archive.note_ends([gateway.name])
    await fleet.archive.logs["journal"].purge(">")
    decide(gateway, "new")
    await send_journal(gateway)
    assert await summaries(fleet, gateway) == ["new"]


async def test_a_restored_backup_goes_on_from_where_the_pasts_part(gateways, fleet):
    (gateway,) = await gateways("reporter")
    decide(gateway, "a", "b")
    restore = back_up(gateway)
    decide(gateway, "lost here", "lost too")
    await send_journal(gateway)
    restore()
    decide(gateway, "c")
    await send_journal(gateway)
    assert await summaries(fleet, gateway) == ["a", "b", "lost here", "lost too", "c"]


async def test_erasure_reaches_the_hub_s_records_and_no_late_gateway_refills_them(gateways, fleet):
    desk, door, truck = await gateways("desk", "door", "reporter")
    await shared(desk, door)
    truck.store.people.enroll(ANN)  # Someone else.
    for gateway in (desk, door, truck):
        decide(gateway, "other")
        decide(gateway, "hers", wearer="ann-quill")
        decide(gateway, f"ahead of {ANN}", wearer="stranger")
        await send_journal(gateway)
    decide(door, "hers, late", wearer="ann-quill")
    privacy.erase(desk.store, ANN)
    await sync(desk)
    for gateway in (desk, door):
        await send_journal(gateway)
    assert await summaries(fleet, door) == ["other"]
    assert set(await summaries(fleet, desk)) == {"other", "ahead of [erased]"}
    assert len(await held(fleet, truck)) == 3
    await door.link.call(Forget((await held(fleet, truck))[1].about[0]), bool)
    assert len(await held(fleet, truck)) == 3
    privacy.erase(truck.store, ANN)
    await sync(truck)
    assert await summaries(fleet, truck) == ["other"]


async def test_a_backlog_that_was_read_before_an_erasure_does_not_follow_it(gateways, fleet):
    (truck,) = await gateways("reporter")
    truck.store.people.enroll(ANN)
    decide(truck, *["hers"] * 150, wearer="ann-quill")
    decide(truck, "other")
    call, erasing = truck.link.call, []

    async def erase_during_the_first_batch(message, *rest):
        if getattr(message, "records", None) and not erasing:
            await truck.storage.call(partial(privacy.erase, name=ANN))
            erasing.append(asyncio.create_task(truck.sync()))
            await asyncio.wait(erasing, timeout=0.3)  # Time to overtake, if it were let.
        return await call(message, *rest)

    truck.link.call = erase_during_the_first_batch
    await send_journal(truck)
    await erasing[0]
    await send_journal(truck)  # The erasure may have spoilt an append, which is then tried again.
    assert set(await summaries(fleet, truck)) == {"other"}


async def test_frames_that_wait_for_the_hub_are_erased_with_their_wearer(gateways):
    (truck,) = await gateways("reporter")
    taps = {id: SheddingQueue(9, print) for id in ("hers", "his")}
    truck.sensors = SimpleNamespace(tap=lambda id: nullcontext(taps[id]))
    truck.host = SimpleNamespace(roster=truck.store.roster())
    feed = SampleFeed(truck)
    listening = [asyncio.create_task(feed.listen(id)) for id in taps]
    for id, tap in taps.items():
        tap.put(Frame(device=id, signal="hr", t=0, rate_hz=1, samples=np.ones(1)))
    await asyncio.sleep(0)
    await feed.erase({"ann-quill", "hers"})
    assert [record.body["device"] for record in await feed.take()] == ["his"]
    for task in listening:
        task.cancel()


async def test_an_erasure_that_was_cut_short_is_finished_when_it_is_sent_again(gateways, fleet):
    desk, door = await gateways("desk", "door")
    await shared(desk, door)
    decide(door, "hers", wearer="ann-quill")
    await send_journal(door)
    privacy.erase(desk.store, ANN)
    await fleet.directory.erase(await fleet.directory.key_of(ANN))  # The node died here.
    await sync(desk)
    assert await held(fleet, door) == [] and await fleet.directory.names.last("*") is None


async def test_the_hub_s_own_commands_export_revoke_and_erase(gateways, hub):
    async def run(*words):
        invoke = partial(CliRunner().invoke, app, [*words, *hub.options], catch_exceptions=False)
        return (await asyncio.to_thread(invoke)).stdout

    desk, door = await gateways("desk", "door")
    await shared(desk, door)
    decide(door, "hers", wearer="ann-quill")
    await send_journal(door)
    exported = json.loads(await run("export", "journal"))
    assert (exported["gateway"], exported["summary"]) == (door.name, "hers")
    assert await run("export", "journal", "--after", str(exported["sequence"])) == ""
    await run("revoke", ANN)
    await sync(door)
    assert door.store.roster().people[ANN].revoked and "REVOKED" in await run("people")
    await run("erase", ANN)
    await sync(door, desk)
    assert door.store.people.all() == desk.store.people.all() == []
    assert await run("export", "journal") == await run("people") == ""
    with pytest.raises(VitalgateError, match="no one called"):
        await run("revoke", ANN)


async def test_a_day_of_summaries_arrives_once(gateways, fleet):
    (gateway,), start = await gateways("reporter"), 1_800_000_000
    gateway.store.history.add(
        Reading(wearer=wearer, kind=kind, value=value, t=t, expires=t)
        for t in range(start, start + 86_400, 300)
        for wearer in ("a", "b", "c")
        for kind, value in (("heart_rate", 60 + t % 900 // 300), ("live", True))
    )
    gateway.lose = lambda call: bool(call.records) and call.records[0].body["t"] % 7 == 0

    async def send():
        while True:
            feed = SummaryFeed(gateway.storage, 900, lambda: start + 86_400)
            with suppress(ConnectionError):
                await forward(feed, gateway.link)

    sending, stream = asyncio.create_task(send()), fleet.archive.logs["summaries"]
    async with asyncio.timeout(60):
        while not (last := await stream.last(">")) or last.value.position[11:] != "1800085500 c":
            await asyncio.sleep(0.1)
    sending.cancel()
    bodies = [record.body for record in await held(fleet, gateway, "summaries")]
    closed = range(start + 900, start + 86_400, 900)
    assert [(b["t"], b["wearer"]) for b in bodies] == [(t, w) for t in closed for w in "abc"]
    assert bodies[0]["readings"] == {
        "heart_rate": {"n": 3, "min": 60, "mean": 61, "max": 62},
        "live": {"counts": {"true": 3}},
    }


async def test_a_call_under_another_s_key_or_with_a_wildcard_is_refused(gateways, fleet):
    one, other = await gateways("reporter", "reporter")
    with pytest.raises(RefusedError, match="regex"):
        await one.link.call(Forget("*"), bool)
    one.link._seal = other.link._seal
    with pytest.raises(RefusedError, match="right key"):
        await one.link.call(Append("journal", "", [LogRecord("1", "decision", {})]), str)
    assert await held(fleet, one) == await held(fleet, other) == []


async def test_a_reply_subject_that_is_no_text_does_not_deafen_the_hub(gateways):
    (gateway,) = await gateways("reporter")
    await gateway.client._send_command(
        f"PUB {wire.calls_of(gateway.name)} ".encode() + b"\xff 0\r\n\r\n"
    )
    assert await gateway.link.call(Append("journal", None, []), str) == ""


async def test_a_status_that_nests_too_deeply_is_refused(gateways, hub):
    (gateway,) = await gateways("reporter")
    for _ in range(100):  # A status is lost if the hub's subscription has not spread yet.
        await gateway.link.announce(Status(views={"vehicle": [{"x": DEEP}]}))
        await asyncio.sleep(0.2)
        if "nests too deeply" in hub.log:
            break
    assert "nests too deeply" in hub.log


@pytest.mark.parametrize("most", [3, 7, 50])
async def test_a_gateways_newest_positions_are_found_among_others(
    gateways, fleet, monkeypatch, most
):
    monkeypatch.setattr("vitalgate.features.hub.node.archive._MAX_POSITIONS", most)
    own, other = await gateways("reporter", "reporter")
    for _ in range(3):
        for gateway in (own, other):
            decide(gateway, *"abcd")
            await send_journal(gateway)
    every = [record.position for record in await held(fleet, own)]
    assert len(every) == 12
    assert await fleet.archive.positions(own.name, "journal") == every[-most:]
