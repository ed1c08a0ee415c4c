"""How much each sender may send, judged by size alone, so that a flood is never parsed."""

import time

from vitalgate.api import RefusedError
from vitalgate.runtime.supervision.health import Health

BYTES_PER_S = 512 << 10
BURST_BYTES = 32 << 20
"""Room for a backlog."""
OVERHEAD_BYTES = 1024
_MAX_SENDERS = 8192
_TOO_FAST = RefusedError(
    "overload", f"it sends over {BYTES_PER_S >> 10} KiB a second; the excess is dropped unread"
)


class Allowance:
    """A token bucket for each sender, kept as the time at which it will be full again."""

    def __init__(self, health: Health) -> None:
        self._health = health
        self._full_at: dict[str, float] = {}

    def admits(self, sender: str, size: int) -> bool:
        now = time.monotonic()
        full_at = max(self._full_at.pop(sender, now), now)
        admitted = full_at - now < BURST_BYTES / BYTES_PER_S
        self._full_at[sender] = full_at + admitted * (size + OVERHEAD_BYTES) / BYTES_PER_S
        if len(self._full_at) > _MAX_SENDERS:  # Those heard from longest ago are forgotten.
            self._full_at = dict(list(self._full_at.items())[_MAX_SENDERS // 2 :])
        if not admitted:
            self._health.refuse(sender, _TOO_FAST)
        return admitted
