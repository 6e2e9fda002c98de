"""Fitting circuits with unequal shots into few Sampler jobs, each of which has one shot count."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np

# IBM's limits on one job. Time and gates keep a margin, as ours are estimates.
MAX_EXECUTIONS = 10_000_000
MAX_SECONDS = 9000
MAX_GATES = 4_000_000
JOB_OVERHEAD_SECONDS = 2.0
_ROWS_WORTH_A_JOB = 50
_CANDIDATES = 30


@dataclass(frozen=True)
class Demand:
    """One circuit's needs. ``seconds`` is for one shot, the wait between shots included."""

    shots: int
    seconds: float
    gates: int


@dataclass(frozen=True)
class Packet:
    """One job. ``rows`` lists circuits by index; one that needs more shots appears more than once."""

    shots: int
    rows: list[int]
    seconds: float


def pack(demands: Sequence[Demand]) -> list[Packet]:
    """Give every circuit exactly its shots: in three jobs at most, where the limits allow."""
    wanted = np.array([demand.shots for demand in demands])
    most = min(MAX_EXECUTIONS, int(MAX_SECONDS / max(demand.seconds for demand in demands)))
    packets = []
    for shots, repeats in _shares(wanted, most).items():
        rows: list[int] = []
        seconds, gates = JOB_OVERHEAD_SECONDS, 0
        for index in np.repeat(np.arange(len(demands)), repeats).tolist():
            extra = shots * demands[index].seconds
            is_full = (len(rows) + 1) * shots > MAX_EXECUTIONS or seconds + extra > MAX_SECONDS
            if rows and (is_full or gates + demands[index].gates > MAX_GATES):
                packets.append(Packet(shots, rows, seconds))
                rows, seconds, gates = [], JOB_OVERHEAD_SECONDS, 0
            rows.append(index)
            seconds, gates = seconds + extra, gates + demands[index].gates
        if rows:
            packets.append(Packet(shots, rows, seconds))
    return packets


def _shares(wanted: np.ndarray, most: int) -> dict[int, np.ndarray]:
    """For each job's shot count, how many rows each circuit gets."""
    if wanted.max() > most:
        return {most: wanted // most} | (_shares(wanted % most, most) if (wanted % most).any() else {})
    values, counts = np.unique(wanted[wanted > 0], return_counts=True)
    unit = math.gcd(*values.tolist())
    useful = values[np.argsort(-counts * (values // unit - 1), kind="stable")[:_CANDIDATES]].tolist()
    candidates = sorted({*useful, *(unit << power for power in range(1, 12) if unit << power < values[-1])})[::-1]
    choices = [(*larger, unit) for size in range(3) for larger in combinations(candidates, size)]

    def cost(sizes: Sequence[int]) -> float:
        return sum(rows @ counts + _ROWS_WORTH_A_JOB for rows in _digits(values, sizes).values())

    best = min(choices, key=cost)
    # Counts with no common unit would need endless rows. They get a job each.
    separately = counts.sum() + _ROWS_WORTH_A_JOB * len(values)
    if cost(best) > separately * (1 if len(values) <= 3 else 20):
        return {int(value): (wanted == value).astype(int) for value in values}
    return _digits(wanted, best)


def _digits(wanted: np.ndarray, sizes: Sequence[int]) -> dict[int, np.ndarray]:
    rows = {}
    for size in dict.fromkeys(sizes):
        rows[size], wanted = np.divmod(wanted, size)
    return rows
