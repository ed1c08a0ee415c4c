"""Where windows have gaps that the engine has bridged."""

import numpy as np
from numpy.typing import NDArray

from vitalgate.api import Array


def missing_s(
    gaps: NDArray[np.bool_], rate_hz: float, window: NDArray[np.intp], from_s: Array, to_s: Array
) -> Array:
    """The bridged seconds in each stretch of a window. `gaps` is as in `Windows.bridged`."""
    before = np.pad(gaps.cumsum(axis=1), ((0, 0), (1, 0)))
    first, stop = (
        np.clip(np.ceil(each * rate_hz), 0, gaps.shape[1]).astype(np.intp)
        for each in (from_s, to_s)
    )
    seconds: Array = (before[window, stop] - before[window, first]) / rate_hz
    return seconds
