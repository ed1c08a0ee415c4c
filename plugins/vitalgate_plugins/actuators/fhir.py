"""Sends a hand-over's FHIR transaction to a server. docs/field-kit.md has the contract."""

import json
from typing import Annotated, Self

from pydantic import Field, model_validator

from vitalgate.api import Actuator, Config, Decision, Outcome, Secret, Settings, hookimpl
from vitalgate_plugins.actuators.http_client import Recipient, outcome_of_status, posting_actuator

_MEDIA_TYPE = "application/fhir+json"
_MAX_ANSWER_BYTES = 8 << 20


class Server(Recipient):
    """These are the settings of one FHIR server."""

    token: Secret | None = None
    timeout_s: Annotated[float, Field(gt=0, le=120)] = 20.0

    @model_validator(mode="after")
    def _fits_a_header(self) -> Self:
        token = self.token.get_secret_value() if self.token else ""
        if not (token.isascii() and token.isprintable()):
            raise ValueError("token must be one line of ASCII")
        return self


class FhirSettings(Settings):
    """This is the table `[plugins.fhir]`."""

    targets: dict[str, Server] = {}


def _send(server: Server, decision: Decision) -> Outcome:
    if "bundle" not in decision.params:
        return Outcome("failed", "only a hand-over can be sent to a FHIR server")
    headers = {"Content-Type": _MEDIA_TYPE, "Accept": _MEDIA_TYPE, "Prefer": "return=minimal"}
    if server.token:
        headers["Authorization"] = f"Bearer {server.token.get_secret_value()}"
    bundle = decision.params["bundle"]
    body = json.dumps(bundle).encode()
    status, answer = server.post(decision, headers, body, max_bytes=_MAX_ANSWER_BYTES)
    if status != 200:
        return outcome_of_status(status)
    return _outcome_of(answer, len(bundle.get("entry", ())))


def _outcome_of(answer: bytes, resources: int) -> Outcome:
    """A hospital's guest network also answers 200, with its login page."""
    try:
        bundle = json.loads(answer)
        statuses = [entry["response"]["status"] for entry in bundle["entry"]]
        stored = bundle["type"] == "transaction-response" and all(s[0] == "2" for s in statuses)
    except (ValueError, LookupError, TypeError, RecursionError):
        return Outcome("unknown", "the answer was not a FHIR transaction's", retry=True)
    if not stored or len(statuses) < resources:
        return Outcome("failed", "the server did not store all of it")
    return Outcome("delivered", f"the server has all {len(statuses)} resources", ok=True)


def fhir_server(name: str, server: Server) -> Actuator:
    return posting_actuator(name, "send_fhir", server, _send)


@hookimpl
def vitalgate_actuators(config: Config) -> list[Actuator]:
    targets = config.settings("fhir", FhirSettings).targets
    return [fhir_server(name, server) for name, server in targets.items()]
