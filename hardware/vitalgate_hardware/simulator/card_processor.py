"""A simulated payment gateway on loopback, speaking the few Stripe calls that vitalgate makes.

Idempotency keys work as Stripe documents: a repeat gets the first answer, and a repeat with
other parameters is an error.
"""

import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http.server import BaseHTTPRequestHandler, HTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlsplit

Answer = tuple[int, dict[str, Any]]
DECLINED_CARD = "pm_card_declined"


def _error(status: int, kind: str, code: str) -> Answer:
    return status, {"error": {"type": kind, "code": code, "message": code}}


def _metadata(form: dict[str, str]) -> dict[str, str]:
    return {key[9:-1]: value for key, value in form.items() if key.startswith("metadata[")}


def _listing(path: str, items: list[dict[str, Any]]) -> Answer:
    return 200, {"object": "list", "url": path, "has_more": False, "data": items[::-1]}


class CardProcessor:
    """A stand-in for Stripe that keeps its payments in memory."""

    def __init__(self) -> None:
        self.intents: dict[str, dict[str, Any]] = {}
        self._refunds: list[dict[str, Any]] = []
        self._answers: dict[str, tuple[object, Answer]] = {}

    def respond(self, method: str, path: str, form: dict[str, str], key: str) -> Answer | None:
        """None hangs up without an answer, which a subclass may do to simulate a timeout."""
        if method == "GET":
            return self._look_up(path, form)
        if key not in self._answers:
            status, body = self._perform(path, form)
            self._answers[key] = (path, form), (status, dict(body))
        first_call, answer = self._answers[key]
        return answer if first_call == (path, form) else _error(400, "idempotency_error", "reused")

    @contextmanager
    def serving(self) -> Iterator[str]:
        """Serve on a free port, and give its address."""
        processor = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self) -> None:
                url = urlsplit(self.path)
                body = self.rfile.read(int(self.headers.get("Content-Length", 0))).decode()
                form, key = dict(parse_qsl(body or url.query)), self.headers["Idempotency-Key"]
                if answer := processor.respond(self.command, url.path, form, key):
                    self.send_response(answer[0])
                    self.end_headers()
                    self.wfile.write(json.dumps(answer[1]).encode())

            def do_GET(self) -> None:
                self.do_POST()

            def log_message(self, format: str, *args: Any) -> None:
                pass

        with HTTPServer(("127.0.0.1", 0), Handler) as server:
            threading.Thread(target=server.serve_forever, args=(0.05,), daemon=True).start()
            try:
                yield f"http://127.0.0.1:{server.server_port}"
            finally:
                server.shutdown()

    def _look_up(self, path: str, query: dict[str, str]) -> Answer:
        if path == "/v1/payment_intents":
            own = [each for each in self.intents.values() if each["customer"] == query["customer"]]
            return _listing(path, own)
        if path == "/v1/refunds":
            return _listing(
                path, [it for it in self._refunds if it["of"] == query["payment_intent"]]
            )
        intent = self.intents.get(path.rpartition("/")[2])
        return (200, intent) if intent else _error(404, "invalid_request_error", "resource_missing")

    def _perform(self, path: str, form: dict[str, str]) -> Answer:
        match path.split("/")[2:]:
            case ["payment_intents"]:
                return self._create(form)
            case ["payment_intents", id, verb] if self._status(id) == "requires_capture":
                intent = self.intents[id]
                intent["status"] = "succeeded" if verb == "capture" else "canceled"
                if verb == "capture":
                    intent["amount_received"] = int(form.get("amount_to_capture", intent["amount"]))
                return 200, intent
            case ["refunds"] if self._status(form["payment_intent"]) == "succeeded":
                intent = self.intents[form["payment_intent"]]
                left = intent["amount_received"] - intent["refunded"]
                if 0 < (amount := int(form.get("amount", left))) <= left:
                    intent["refunded"] += amount
                    refund = {
                        "object": "refund",
                        "id": f"re_{len(self._refunds)}",
                        "status": "succeeded",
                    }
                    self._refunds.append(refund | {"of": intent["id"], "metadata": _metadata(form)})
                    return 200, self._refunds[-1]
        return _error(400, "invalid_request_error", "payment_intent_unexpected_state")

    def _status(self, id: str) -> str | None:
        return self.intents.get(id, {}).get("status")

    def _create(self, form: dict[str, str]) -> Answer:
        if form["payment_method"] == DECLINED_CARD:
            return _error(402, "card_error", "card_declined")
        held, id = form.get("capture_method") == "manual", f"pi_simulated_{len(self.intents) + 1}"
        self.intents[id] = {
            "object": "payment_intent",
            "id": id,
            "customer": form["customer"],
            "amount": int(form["amount"]),
            "amount_received": 0 if held else int(form["amount"]),
            "refunded": 0,
            "status": "requires_capture" if held else "succeeded",
            "metadata": _metadata(form),
        }
        return 200, self.intents[id]
