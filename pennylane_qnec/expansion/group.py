"""The circuit group: low orders in full, the rest sampled, equal circuits merged."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from ..circuits.ir import CLOSE, Moment
from ..errors import QnecError
from .by_word import WordWeights
from .inverses import magnitude
from .sampling import LEAST_DRAWS, Sampler
from .tree import Block, Scope, Term, levels, undo_late_reads

MAX_GROUP = 200_000
LEAST_CIRCUITS = 1 + LEAST_DRAWS


@dataclass(frozen=True, eq=False)
class Circuit:
    """One circuit of the group.

    Attributes:
        blocks: what is inserted into the user's circuit.
        weight: by row and by the outcomes of its ancillas. Each bundle of words has a row for each order, and the
            first of those picks out the raw circuit.
        drawn_in: for a sampled circuit, the cell of each draw that gave it, and that draw's part of
            the weight.
        prompt_weight: by bundle and outcome, over all orders, as it would be if every ancilla were read at once.
    """

    blocks: tuple[Block, ...]
    weight: np.ndarray
    drawn_in: tuple[tuple[int, float], ...] = ()
    prompt_weight: np.ndarray = field(default_factory=lambda: np.ones((1, 1)))

    @property
    def ancillas(self) -> int:
        return self.weight.shape[1].bit_length() - 1


@dataclass(frozen=True, eq=False)
class Group:
    """The raw circuit comes first. ``draws`` holds the size of each cell of the sampling.

    Where words have weights of their own, ``bundle_of`` says which rows are each word's.
    """

    circuits: list[Circuit]
    draws: tuple[int, ...] = ()
    sampled_from: int | None = None  # the least number of insertions that is sampled
    wants_shots: bool = False  # whether it is the shots, and not the limit on circuits, that hold the draws back
    bundle_of: np.ndarray = field(default_factory=lambda: np.zeros(1, int))

    @property
    def bundles(self) -> int:
        return int(self.bundle_of.max()) + 1

    @property
    def rows(self) -> int:
        return len(self.circuits[0].weight)

    @cached_property
    def totals(self) -> list[np.ndarray]:
        """Each circuit's weight over all orders, with the axes (bundle, outcome)."""
        bundles = self.bundles
        return [own.weight.reshape(bundles, -1, own.weight.shape[1]).sum(axis=1) for own in self.circuits]

    @property
    def gamma(self) -> float:
        return float(np.sum([np.abs(total).max(axis=1) for total in self.totals], axis=0).max())

    @cached_property
    def squares(self) -> np.ndarray:
        """The mean square of the weights over their outcomes, with the axes (circuit, bundle)."""
        return np.array([np.square(total).mean(axis=1) for total in self.totals])

    @property
    def sizes(self) -> np.ndarray:
        return np.sqrt(self.squares @ np.bincount(self.bundle_of) / len(self.bundle_of))


def build_group(
    scope: Scope, limit: int, shots: int | None, rng: np.random.Generator, by_word: WordWeights | None = None
) -> Group | None:
    """At most ``limit`` circuits, for a budget of ``shots`` if they share one. ``None`` if too few."""
    full, is_complete = levels(scope, min(limit, MAX_GROUP))
    bundle_of = by_word.letters.bundle_of if by_word else np.zeros(1, int)
    if is_complete:
        return Group(_merged(scope, ((term, 1.0, None) for own in full for term in own), by_word), bundle_of=bundle_of)
    if limit > MAX_GROUP:
        raise QnecError(
            f"The group has more than {MAX_GROUP:,} circuits, which is the most that can be built. "
            f"Set max_circuits to {MAX_GROUP:,} or less, so that it is sampled, or lower the order."
        )
    if limit < LEAST_CIRCUITS:
        return None
    sampler = Sampler(scope)
    weights = sampler.weights()
    while True:
        room, beyond = limit - sum(map(len, full)), weights[len(full) :].sum()
        # A level is worth running in full only while that leaves the rest a fair share of circuits.
        fair = (room + len(full[-1])) * beyond / (beyond + weights[len(full) - 1]) / 2
        # Nor is a higher order whose weight earns fewer shots than it has circuits.
        is_starved = (
            len(full) > 2 and shots is not None and shots * weights[len(full) - 1] / weights.sum() < len(full[-1])
        )
        if len(full) == 1 or (room >= max(fair, LEAST_DRAWS) and not is_starved):
            break
        full.pop()
    # More circuits than the shots that their weight earns would waste shots.
    earned = room if shots is None else max(int(shots * beyond / weights.sum()), 8 * LEAST_DRAWS)
    room, wants_shots = min(room, earned), earned < room
    cells = [cell for stratum in sampler.strata(len(full), room) for cell in sampler.draw(stratum, rng)]
    terms: list[tuple[Term, float, int | None]] = [(term, 1.0, None) for level in full for term in level]
    terms += [(term, factor, index) for index, cell in enumerate(cells) for term, factor in cell.terms]
    return Group(_merged(scope, terms, by_word), tuple(cell.draws for cell in cells), len(full), wants_shots, bundle_of)


def identity_of(blocks: Iterable[Block]) -> tuple[tuple[int, Moment], ...]:
    """Equal for equal circuits: where a gadget closes changes nothing that runs."""
    return tuple(
        (index, moment)
        for index, moments in blocks
        for moment in moments
        if not (moment.gates and moment.gates[0].name == CLOSE)
    )


def _merged(
    scope: Scope, terms: Iterable[tuple[Term, float, int | None]], by_word: WordWeights | None
) -> list[Circuit]:
    alike: dict[tuple, tuple[tuple[Block, ...], int, list[int], list[np.ndarray]]] = {}
    for term, factor, cell in terms:
        blocks = term.blocks()
        _, _, cells, parts = alike.setdefault(identity_of(blocks), (blocks, len(term.insertions), [], []))
        cells += [] if cell is None else [cell]
        parts.append(factor * (by_word.of(term) if by_word else term.weight()[:, None]))
    rows = 1 + max(1, *(count for _, count, _, _ in alike.values()))
    circuits = []
    for blocks, count, cells, parts in alike.values():
        weight = parts[0] if len(parts) == 1 else np.sum(parts, axis=0)
        prompt = weight.sum(axis=0)
        if scope.recipe.ancillas.read != "now":
            weight = undo_late_reads(weight, blocks, scope)
        if scope.recipe.order == "all":
            exact, weight = weight[0], np.zeros((rows, *weight.shape[1:]))
            weight[max(count, 1)] = exact
            if not count:
                weight[:2] += [[[1]], [[-1]]]
        sizes = [magnitude(part.reshape(len(part), -1)) + 1e-300 for part in parts] if cells[1:] else [1.0] * len(cells)
        total = sum(sizes)
        drawn_in = tuple((cell, size / total) for cell, size in zip(cells, sizes, strict=True))
        circuits.append(Circuit(blocks, weight.swapaxes(0, 1).reshape(-1, weight.shape[2]), drawn_in, prompt))
    return circuits
