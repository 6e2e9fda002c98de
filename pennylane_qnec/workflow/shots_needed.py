"""The shots that a call is expected to need for a given standard error."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from ..methods.base import Bill
from .call import Call

_MULTIPLES, _OWN = 30.0 ** np.arange(-2, 3), 2  # of the call's own shots, and the position of those
# A forecast tries few circuits, so it sees a floor sooner than a real run does. In runs on deep circuits, the variance
# times the shots grew as about this power of the shots.
_STEEPEST = 1 / 3


@dataclass(frozen=True)
class ShotsNeeded:
    """A variance does not always fall as 1/shots: a method may spend more shots on removing more of the bias.

    Attributes:
        shots: the call's own.
        variances: for each of the `_MULTIPLES` of them, the variance of the least certain result, times those shots.
    """

    shots: int
    variances: tuple[float, ...]

    @staticmethod
    def of(call: Call, bills: Sequence[Bill]) -> "ShotsNeeded":
        by_tape = [bill.variances_at(_MULTIPLES) for bill in bills]
        combined = cache(partial(call.combined, power=2))  # most methods give the same variances at every multiple
        variances = (combined(tuple(own[index] for own in by_tape)) for index in range(len(_MULTIPLES)))
        return ShotsNeeded(min(call.tape.shots, default=1), tuple(variances))

    def for_precision(self, precision: float) -> int:
        if not all(self.variances):
            return 1
        rises = np.minimum(np.diff(np.log(self.variances)), _STEEPEST * np.diff(np.log(_MULTIPLES)))
        own, growth = self.variances[_OWN], np.cumsum([0, *rises]) - rises[:_OWN].sum()
        # Each multiple reaches some precision. Between those we interpolate, and past them 1/shots holds.
        reached = np.log(self.shots * _MULTIPLES / own) - growth
        variance = own * np.exp(np.interp(-2 * math.log(precision), reached, growth))
        return max(math.ceil(variance / precision**2), 1)
