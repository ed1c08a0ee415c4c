"""A decision as it is told to the outside, and until when it may be."""

import hashlib
import json
import time
from typing import Any

from vitalgate.api import Decision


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
    identity = json.dumps([decision.key, decision.request, fields], sort_keys=True)
    return {"id": "vitalgate-" + hashlib.sha256(identity.encode()).hexdigest()[:40], **fields}
