"""The variance of an estimate, from the shots and the draws behind it."""

from collections import defaultdict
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
    from_shots, from_draws = np.zeros(1), np.zeros(1)
    cell_sums = [np.zeros(1) for _ in group.draws]
    for index, (circuit, (values, frequencies)) in enumerate(zip(group.circuits, influences, strict=True)):
        mean, noise = values @ frequencies, np.zeros(1)
        if shots is not None and shots[index] > 1:
            noise = (values - mean[:, None]) ** 2 @ frequencies / (shots[index] - 1)
        elif shots is not None:
            noise = mean**2  # one shot shows no spread; values are centred, so this errs only a little high
        from_shots = from_shots + noise
        parts: dict[int, list[float]] = defaultdict(list)
        for cell, part in circuit.drawn_in:
            parts[cell].append(part)
        for cell, own in parts.items():
            draws, squares = group.draws[cell], sum(part**2 for part in own)
            cell_sums[cell] = cell_sums[cell] + sum(own) * mean
            # The spread of a cell's draws holds their shot noise too, which is counted above.
            from_draws = from_draws + (draws * squares * (mean**2 - noise) + sum(own) ** 2 * noise) / (draws - 1)
    return from_shots, from_draws - sum(total**2 / (n - 1) for total, n in zip(cell_sums, group.draws, strict=True))
