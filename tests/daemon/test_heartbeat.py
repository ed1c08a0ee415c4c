"""The heartbeat, against a server on loopback."""

import asyncio
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from vitalgate.api import VitalgateError
from vitalgate.runtime.supervision.heartbeat import HeartbeatService

CONFIG = '[heartbeat]\nurl = { env = "HEARTBEAT" }\nevery_s = 1'


@pytest.fixture
def server(cleanup, monkeypatch):
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            made.paths.append(self.path)
            self.send_response(made.status)
            self.end_headers()
            made.called.set()

        def log_message(self, *_):
            pass

    made = cleanup.enter_context(HTTPServer(("127.0.0.1", 0), Handler))
    made.paths, made.status, made.called = [], 200, threading.Event()
    threading.Thread(target=made.serve_forever, args=[0.01], daemon=True).start()
    cleanup.callback(made.shutdown)
    monkeypatch.setenv("HEARTBEAT", f"http://127.0.0.1:{made.server_port}/ping/s3cret?x=1")
    return made


def test_it_beats_only_while_the_engine_and_the_broker_work(gateway, server):
    g = gateway(CONFIG, only=[])
    beat = HeartbeatService(g.core.settings.heartbeat, g.bus.connected, g.core.health)

    def beats_in(seconds):
        async def run():
            await asyncio.wait([task := asyncio.create_task(beat.run())], timeout=seconds)
            task.cancel()

        server.paths.clear()
        g.run(run())
        return len(server.paths)

    assert beats_in(5) == 0  # It hears of no pass.
    g.core.reading_watchers.append(beat.note_pass)
    assert 3 <= beats_in(5) <= 5
    g.bus.connected.clear()
    assert beats_in(5) == 0
    g.bus.connected.set()
    server.status = 503
    assert beats_in(2)
    assert [it.detail for it in g.core.health.problems()] == ["the server answered 503"]


def test_the_daemon_beats(daemon, server):
    daemon(CONFIG).start()
    assert server.called.wait(10)
    assert server.paths[0] == "/ping/s3cret?x=1"


@pytest.mark.parametrize("url", ["ftp://127.0.0.1/s3cret", "http://127.0.0.1/s3cret with spaces"])
def test_a_bad_url_is_refused_and_not_shown(gateway, monkeypatch, url):
    monkeypatch.setenv("HEARTBEAT", url)
    with pytest.raises(VitalgateError, match="url must") as refusal:
        gateway(CONFIG)
    assert "s3cret" not in str(refusal.value)
