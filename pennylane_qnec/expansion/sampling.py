"""Unbiased draws from the part of the tree that is too large to run in full."""

from dataclasses import dataclass

import numpy as np

from ..errors import QnecError
from .tree import Scope, Table, Term

LEAST_DRAWS = 2  # of a stratum, so that its variance can be estimated
_OWN_STRATUM_DRAWS = 8
_DEEPEST = 400
_PROBES = 3


@dataclass(frozen=True)
class Stratum:
    """Terms whose number of insertions is drawn from ``counts`` with the probabilities ``chances``."""

    counts: np.ndarray
    chances: np.ndarray
    draws: int


class Sampler:
    """Draws terms with a probability close to their share of the weight.

    The estimates of weight below only steer the draws. Each draw is divided by its exact probability,
    so a poor estimate costs variance and never bias.
    """

    def __init__(self, scope: Scope) -> None:
        self._root = Term.root(scope)
        self._order = scope.recipe.order
        table = scope.table(frozenset())
        self._first = float(table.sizes.sum())
        self._floor = 1e-3 * float(table.sizes.mean())
        self._inside: dict[object, float] = {}
        self._outlooks: dict[Table, np.ndarray] = {}
        # The weight of the sites that each kind of gadget brings with it, from a few of that kind.
        for gadget in dict.fromkeys(option.gadget for option in table.options) if self._order != 1 else ():
            alike = [option for option in table.options if option.gadget is gadget]
            probes = [scope.inner(option) for option in alike[:: -(-len(alike) // _PROBES)]]
            self._inside[gadget] = float(np.mean([probe.table(frozenset()).sizes.sum() for probe in probes]))
        inside = np.array([self._inside.get(option.gadget, 0.0) for option in table.options])
        self._offspring = float(inside @ table.sizes / max(self._first, 1e-300)) + self._floor
        if self._order == "all" and (self._offspring * np.e > 0.9 or self._first > 30):
            raise QnecError(
                'order="all" cannot converge here: the circuit or its gadgets are too noisy. Use a finite '
                "order, another gadget, or a smaller circuit."
            )

    def weights(self) -> np.ndarray:
        """The estimated weight of the terms with 0, 1, 2, … insertions: that of a forest of Poisson trees."""
        counts = np.arange(1, (_DEEPEST if self._order == "all" else self._order) + 1)
        growth = (counts - 1) * np.log(self._first + counts * self._offspring)
        logs = np.log(self._first) + growth - np.cumsum(np.log(counts))
        return np.exp(np.concatenate([[0.0], logs]))

    def strata(self, first_count: int, draws: int) -> list[Stratum]:
        """Share ``draws`` among the terms with at least ``first_count`` insertions."""
        weights = np.maximum(self.weights(), 1e-300)
        counts = np.arange(len(weights))
        strata = []
        for count in counts[first_count:-1]:
            own = int(draws * weights[count] / weights[count:].sum())
            if min(own, draws - own) < _OWN_STRATUM_DRAWS:
                break
            strata.append(Stratum(counts[count : count + 1], np.ones(1), own))
            draws, first_count = draws - own, int(count) + 1
        return [
            *strata,
            Stratum(counts[first_count:], weights[first_count:] / weights[first_count:].sum(), draws),
        ]

    def draw(self, stratum: Stratum, rng: np.random.Generator) -> list[tuple[Term, float]]:
        """Terms, each with the factor for its weight. A draw that runs out of sites counts as zero."""
        drawn = []
        for pick in rng.choice(len(stratum.counts), stratum.draws, p=stratum.chances):
            term: Term | None = self._root
            chance = float(stratum.chances[pick])
            for still_to_add in reversed(range(stratum.counts[pick])):
                if term is not None:
                    term, step_chance = self._extend(term, still_to_add, rng.random())
                    chance *= step_chance
            if term is not None:
                drawn.append((term, 1 / (chance * stratum.draws)))
        return drawn

    def _outlook(self, table: Table) -> np.ndarray:
        """For each option, the weight of the sites after it in its scope and inside its own gadget."""
        if table not in self._outlooks:
            later = np.append(np.cumsum(table.sizes[::-1])[::-1], 0.0)
            self._outlooks[table] = np.array(
                [
                    later[table.first_option[option.site + 1]]
                    + self._inside.get(option.gadget, self._offspring)
                    + self._floor
                    for option in table.options
                ]
            )
        return self._outlooks[table]

    def _extend(self, term: Term, still_to_add: int, uniform: float) -> tuple[Term | None, float]:
        ahead = list(term.ahead())[::-1]
        scores, beyond = [], 0.0
        for frame, table, _ in ahead:
            start = table.first_option[frame.next_site]
            score = sizes = table.sizes[start:]
            if still_to_add:
                outlook = self._outlook(table)[start:] + beyond
                score = sizes * outlook * (outlook + still_to_add * self._offspring) ** (still_to_add - 1)
                beyond += sizes.sum()
            scores.append(score)
        cumulative = np.concatenate(scores).cumsum()
        if not len(cumulative) or not cumulative[-1] > 0:
            return None, 0.0
        index = min(int(cumulative.searchsorted(uniform * cumulative[-1], "right")), len(cumulative) - 1)
        for (frame, table, log), score in zip(ahead, scores, strict=True):
            if index < len(score):
                option = table.options[table.first_option[frame.next_site] + index]
                return term.child(frame, table, log, option), float(score[index] / cumulative[-1])
            index -= len(score)
        raise AssertionError("the index lies within the scores")
