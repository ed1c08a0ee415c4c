"""Collects reference cycles in small portions.

Python's own schedule follows the growth in the number of objects. A crowd's readings only replace
one another, so it lets seconds of them gather, then stops every thread for a tenth of a second.
"""

import gc
import time

_WHOLE_EVERY_S = 600.0


class Collector:
    def __init__(self) -> None:
        self._whole_at = time.monotonic()

    def collect(self) -> None:
        """Call it after each pass of the engine, while what that made is still in the cache."""
        if time.monotonic() - self._whole_at < _WHOLE_EVERY_S:
            gc.collect(0)
        else:
            self._whole_at = time.monotonic()
            gc.collect()
