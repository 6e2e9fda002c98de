"""Sharing a budget of shots among a group's circuits."""

import numpy as np


def share_shots(sizes: np.ndarray, budget: int, unit: int = 1) -> np.ndarray:
    """Whole multiples of ``unit`` in proportion to ``sizes``, at least one for each circuit."""
    units = budget // unit
    at_floor = np.zeros(len(sizes), dtype=bool)
    while True:
        free = np.where(at_floor, 0.0, sizes)
        ideal = np.where(at_floor, 1.0, (units - at_floor.sum()) * free / (free.sum() or 1.0))
        if not (short := ideal < 1 - 1e-9).any():
            break
        at_floor |= short
    counts = np.maximum(np.floor(ideal), 1).astype(np.int64)
    counts[np.argsort(counts - ideal, kind="stable")[: units - counts.sum()]] += 1
    return counts * unit


def coarse_unit(budget: int, circuits: int) -> int:
    """A block of shots that still lets weights show, for hardware that runs one shot count a job.

    It divides the budget where a divisor of about the right size exists.
    """
    largest = max(budget // (3 * circuits), 1)
    return next((unit for unit in range(largest, largest // 2, -1) if budget % unit == 0), largest)
