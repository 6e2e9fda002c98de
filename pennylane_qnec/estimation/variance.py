"""The variance of an estimate, from the shots and the draws behind it."""

from collections.abc import Iterable

import numpy as np

from ..expansion.group import Group


def variances(
    group: Group, influences: Iterable[tuple[np.ndarray, np.ndarray]], shots: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Shot variance and circuit-sampling variance of each result.

    For each circuit, ``influences`` gives what each observed outcome adds to each result, with the axes
    (result, outcome), and the outcomes' frequencies.
    """
    from_shots, counted_twice = np.zeros(1), np.zeros(1)
    sums = [np.zeros(1) for _ in group.draws]
    squares = [np.zeros(1) for _ in group.draws]
    for index, (circuit, (values, frequencies)) in enumerate(zip(group.circuits, influences, strict=True)):
        mean, noise = values @ frequencies, np.zeros(1)
        if shots is not None and shots[index] > 1:
            noise = (values - mean[:, None]) ** 2 @ frequencies / (shots[index] - 1)
        elif shots is not None:
            noise = mean**2  # one shot shows no spread; values are centred, so this errs only a little high
        from_shots = from_shots + noise
        if circuit.stratum is not None:
            sums[circuit.stratum] = sums[circuit.stratum] + mean
            squares[circuit.stratum] = squares[circuit.stratum] + circuit.concentration * mean**2
            counted_twice = counted_twice + circuit.concentration * noise  # the draws' spread holds it too
    spreads = ((n * square - total**2) / (n - 1) for n, total, square in zip(group.draws, sums, squares, strict=True))
    return from_shots, sum(spreads, np.zeros(1)) - counted_twice
