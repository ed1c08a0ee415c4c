"""Signed webhooks. docs/actuators.md has the contract."""

import json
from typing import Annotated

from pydantic import Field

from vitalgate.api import Actuator, Config, Decision, Outcome, Secret, Settings, hookimpl
from vitalgate_plugins.actuators.delivery import decision_json
from vitalgate_plugins.actuators.http_client import (
    Recipient,
    outcome_of_status,
    posting_actuator,
    signed_headers,
)

_MAX_BODY_BYTES = 256 * 1024


class Hook(Recipient):
    """These are the settings of one webhook."""

    secret: Secret
    timeout_s: Annotated[float, Field(gt=0, le=60)] = 8.0


class WebhookSettings(Settings):
    """This is the table `[plugins.webhook]`."""

    targets: dict[str, Hook] = {}


def _send(hook: Hook, decision: Decision) -> Outcome:
    try:
        fields = decision_json(decision)
        body = json.dumps(fields, allow_nan=False).encode()
    except (TypeError, ValueError, RecursionError) as error:
        return Outcome("failed", f"the params are not JSON: {error}")
    if len(body) > _MAX_BODY_BYTES:
        return Outcome("failed", f"the body is {len(body)} bytes; the limit is {_MAX_BODY_BYTES}")
    headers = signed_headers(hook.secret, fields["id"], body)
    status, _ = hook.post(decision, headers, body)
    if 200 <= status < 300:
        return Outcome(
            "delivered", f"the server answered {status}", ok=True, reference=fields["id"]
        )
    return outcome_of_status(status)


@hookimpl
def vitalgate_actuators(config: Config) -> list[Actuator]:
    targets = config.settings("webhook", WebhookSettings).targets
    return [posting_actuator(name, "send", hook, _send) for name, hook in targets.items()]
