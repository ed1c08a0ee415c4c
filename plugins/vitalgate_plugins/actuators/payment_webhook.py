"""Payments through any other gateway, by a signed webhook. docs/payments.md has the contract."""

import asyncio
import http.client
import json

from vitalgate.api import Actuator, Bus, Config, Decision, Outcome, Secret, Settings, hookimpl
from vitalgate_plugins.actuators import money
from vitalgate_plugins.actuators.http_client import FAILURES, exchange, signed_headers

_MAX_ANSWER_BYTES = 65_536


class Webhook(Settings):
    """These are the settings of one payment gateway's webhook."""

    url: money.Url
    secret: Secret


class WebhookSettings(Settings):
    """This is the table `[plugins.payment_webhook]`."""

    gateways: dict[str, Webhook] = {}


def _post(hook: Webhook, decision: Decision) -> bytes:
    """Follows no redirect, so that a payment goes only where the config says."""
    key = money.idempotency_key(decision)
    fields = {
        name: decision.params.get(name) for name in ("person", "amount", "currency", "reference")
    }
    look_only = money.too_late_to_begin(decision)
    body = json.dumps({"id": key, "action": decision.action, **fields, "look_only": look_only})
    headers = signed_headers(hook.secret, key, body.encode())
    status, answer = exchange(
        hook.url, headers, body.encode(), timeout_s=money.TIMEOUT_S, max_bytes=_MAX_ANSWER_BYTES
    )
    if status != 200:
        raise http.client.HTTPException(f"status {status}")
    return answer


def _settle(hook: Webhook, decision: Decision) -> Outcome:
    try:
        answer = json.loads(_post(hook, decision))
    except (*FAILURES, ValueError, RecursionError) as error:
        return Outcome("unknown", f"no clear answer ({error}); it will be asked again", retry=True)
    match answer:
        case {"result": "done", "reference": str(reference)} if len(reference) <= 255:
            return Outcome(
                money.SETTLED_AS[decision.action], reference, ok=True, reference=reference
            )
        case {"result": "declined"}:
            return Outcome("declined", str(answer.get("detail", ""))[:200])
        case {"result": "absent"} if not money.may_be_in_flight(decision):
            return Outcome("failed", "it never reached the gateway; nothing was charged")
    return Outcome("unknown", "the gateway has not settled it; it will be asked again", retry=True)


def webhook(name: str, hook: Webhook) -> Actuator:
    async def act(decision: Decision, bus: Bus) -> Outcome:
        return await asyncio.to_thread(_settle, hook, decision)

    return Actuator(target=name, actions=[*money.SETTLED_AS], act=act)


@hookimpl
def vitalgate_actuators(config: Config) -> list[Actuator]:
    gateways = config.settings("payment_webhook", WebhookSettings).gateways
    return [webhook(name, hook) for name, hook in gateways.items()]
