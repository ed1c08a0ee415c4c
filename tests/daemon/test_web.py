"""Who may see and change what over HTTP."""

import time

import pytest

from tests.rig.processes import wait_until
from vitalgate.api import Reading
from vitalgate.store import open_store, privacy

PAIRING = {"device": "band", "people": ["Ann"]}


@pytest.fixture
def gateway(daemon, tmp_path):
    with open_store(tmp_path / "data") as store:
        store.people.enroll("Ann")
    return daemon().start()


def test_changes_need_a_login_and_a_link_works_once(gateway):
    assert gateway.http("GET", "/api/people")[0] == 200
    assert gateway.http("POST", "/api/devices", PAIRING)[0] == 401
    for route in (
        "DELETE /api/devices/band",
        "DELETE /api/people/ann",
        "PATCH /api/people/ann",
        "PUT /api/people/ann/pin",
        "GET /api/people/ann/export",
        "POST /api/enrolment",
        "POST /api/enrolment/finish",
        "DELETE /api/enrolment",
        "POST /api/request/reader",
    ):
        assert gateway.http(*route.split(), {})[0] == 401, route

    token = wait_until(lambda: gateway.log.partition("#login=")[2].partition("\n")[0], "the link")
    assert (
        gateway.http("POST", "/api/devices", PAIRING, {"Authorization": f"Bearer {token}"})[0]
        == 401
    )
    assert gateway.http("POST", "/api/session", {"token": token})[0] == 204
    cookie = gateway.last_headers["Set-Cookie"]
    assert "HttpOnly" in cookie
    assert "SameSite=strict" in cookie
    assert gateway.http("POST", "/api/session", {"token": token})[0] == 401

    session = {"Cookie": cookie.partition(";")[0]}
    status, answer = gateway.http("POST", "/api/devices", PAIRING, session)
    assert (status, len(answer["key"])) == (200, 64)
    assert answer["key"] not in str(gateway.http("GET", "/api/people"))
    status, answer = gateway.http("POST", "/api/devices", PAIRING | {"people": ["An"]}, session)
    assert (status, answer["detail"][-19:]) == (400, "did you mean 'Ann'?")
    status, answer = gateway.http("POST", "/api/people", {"name": "Ann", "consent": True}, session)
    assert (status, answer["detail"][:23]) == (400, "Ann is already enrolled")

    gateway.cli("login", "--revoke")
    assert gateway.http("DELETE", "/api/devices/band", None, session)[0] == 401


def test_host_origin_and_size_are_checked(gateway):
    session = gateway.log_in()

    def status(body=PAIRING, **headers):
        return gateway.http("POST", "/api/devices", body, session | headers)[0]

    assert status(Origin=gateway.url) == 200
    assert status(Host=f"localhost:{gateway.http_port}") == 200
    assert status(Origin="http://other.example") == 403
    assert status(Origin="http://127.0.0.1:1") == 403
    assert status(Origin="null") == 403
    assert status(Host="other.example", Origin="http://other.example") == 400
    assert gateway.http("GET", "/api/people", None, {"Host": "other.example"})[0] == 400
    assert status({"device": "x" * 5000}) == 413
    assert status({"device": 5}) == 400


def test_what_another_process_stores_is_served_whole_and_holds_at_once(gateway):
    session, start = gateway.log_in(), time.time() - 86_400
    hours = [("ann", 0), ("bob", 1), ("ann", 3), ("ann", 3), ("bob", 9), ("ann", 23)]
    with open_store(gateway.folder / "data") as store:
        store.history.add(
            Reading(wearer=who, kind="k", value=n, t=start + 3600 * hour, expires=0)
            for n, (who, hour) in enumerate(hours)
        )
        exported = privacy.export(store, "Ann", "responders")
        assert [each["value"] for each in exported["history"]] == [0, 2, 3, 5]
        assert gateway.http("GET", "/api/people/ann/export", None, session) == (200, exported)
        assert (
            gateway.http("GET", f"/api/history/ann?since={start + 1}")[1] == exported["history"][1:]
        )
        assert gateway.http("GET", "/api/history/nobody") == (200, [])

        key = store.devices.add_terminal("reader", "access", "front").decode()
        assert gateway.ask("reader", key, "1")[0] == 400  # It is let in, and there is no door.
        store.devices.remove_terminal("reader")
        assert gateway.ask("reader", key, "2")[0] == 401

        fail = "SELECT raise(FAIL, 'no room')"
        store.db.execute(f"CREATE TRIGGER fails BEFORE INSERT ON devices BEGIN {fail}; END")
    answer = gateway.http("POST", "/api/devices", PAIRING, session)
    assert answer == (503, {"detail": "the gateway's database failed: no room"})


def test_once_it_has_a_public_name_even_looking_needs_a_login(daemon):
    gateway = daemon('[http]\nnames = ["gate.example"]').start()
    for path in ("/api/people", "/api/decisions", "/api/live", "/metrics"):
        assert gateway.http("GET", path)[0] == 401
    assert gateway.http("GET", "/", None, {"Host": "gate.example"})[0] == 200
    assert gateway.http("GET", "/metrics", None, gateway.log_in())[0] == 200
