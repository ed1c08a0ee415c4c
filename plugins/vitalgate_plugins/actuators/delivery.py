"""A decision as it is told to the outside, and until when it may be."""

import hashlib
import json
import time
from typing import Any

from vitalgate.api import Decision

_AT_SENDING = ("acknowledge_url", "where", "when")


def deadline(decision: Decision) -> float:
    """The last `time.monotonic()` at which it may be sent.

    The daemon times a durable one itself. Its age by the clock would lose it just when the network
    returns and the clock is put forward.
    """
    age_s = max(0.0, time.time() - decision.t) if decision.t and not decision.durable else 0.0
    return time.monotonic() + decision.valid_s - age_s


def decision_json(decision: Decision) -> dict[str, Any]:
    """Its `id` is the same on every attempt, and after a restart."""
    fields = {
        "t": float(decision.t),
        "policy": decision.policy,
        "target": decision.target,
        "wearer": decision.wearer,
        "summary": decision.summary,
        "reasons": [{"text": each.text, "passed": each.passed} for each in decision.reasons],
        "params": dict(decision.params),
    }
    # These are added at sending, and change with the gateway's address, name or time zone.
    lasting = {name: each for name, each in decision.params.items() if name not in _AT_SENDING}
    fixed = fields | {"params": lasting} if "acknowledge_url" in decision.params else fields
    identity = json.dumps([decision.key, decision.request, fixed], sort_keys=True)
    return {"id": "vitalgate-" + hashlib.sha256(identity.encode()).hexdigest()[:40], **fields}
