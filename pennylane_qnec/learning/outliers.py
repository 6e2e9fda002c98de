"""Finding the few gates and qubits that are far worse than the calibration says.

The fit's prior finds one very bad place so unlikely that it would rather blame several ordinary ones nearby. So each
place is tested as the single cause, while all the rates may scatter as usual. The most significant place is set aside,
and the test is repeated. This is Baarda's test for outliers in least squares.
"""

from collections import defaultdict
from functools import lru_cache
from statistics import median_low

import numpy as np
from scipy import linalg, sparse

from ..calibration.record import Label
from ..twirling.cliffords import Floats
from .fit import Posterior, prior_of

Place = tuple[str, tuple[Label, ...]]  # a kind of error, and its qubits

_SIGNIFICANT = 2.5  # standard deviations. A place that is measured well must be about 2.5 times worse than usual.
# The kinds of place that are tested, and the most that each is taken to be worse than published throughout. The first
# two are low, because a bad link in a small circuit raises the fitted rates of all the others.
_MOST_USUAL = {"gate": 1.3, "readout": 1.3, "idle": 8.0}


@lru_cache(maxsize=1)
def outliers(posterior: Posterior) -> dict[Place, float]:
    """Each place that is clearly worse than usual, and the factor on its published rate that would add those errors."""
    evidence = posterior.evidence
    numbers: dict[Place, int] = {}
    place = np.array([numbers.setdefault(source[:2], len(numbers)) for source in evidence.sources])
    places, members = list(numbers), sparse.csr_array((np.ones(len(place)), (np.arange(len(place)), place)))
    usual = _usual_factors(places, posterior.factors @ members / members.sum(axis=0))[place]
    scatter = (evidence.matrix * usual) @ prior_of(evidence.sources)
    root = np.linalg.cholesky(scatter @ scatter.T + np.eye(len(scatter)))
    effects = linalg.solve_triangular(root, evidence.matrix @ members, lower=True)
    effects *= [kind in _MOST_USUAL for kind, _ in places]
    surprise = linalg.solve_triangular(root, evidence.target - evidence.matrix @ usual, lower=True)
    found = _significant(effects, surprise)
    excess = np.linalg.lstsq(effects[:, found], surprise)[0]
    return {places[index]: 1 + float(own) for index, own in zip(found, excess, strict=True) if own > 0}


def _usual_factors(places: list[Place], factors: Floats) -> Floats:
    """For each place, the factor that its kind has in common. That would be met on other qubits too."""
    by_kind = defaultdict(list)
    for (kind, _), factor in zip(places, factors, strict=True):
        by_kind[kind].append(factor)
    usual = {kind: np.clip(median_low(own), 1, _MOST_USUAL.get(kind, np.inf)) for kind, own in by_kind.items()}
    return np.array([usual[kind] for kind, _ in places])


def _significant(effects: Floats, surprise: Floats) -> list[int]:
    """The columns of ``effects`` that explain much of the surprise, whose noise is standard normal."""
    found: list[int] = []
    while True:
        directions = effects / (np.linalg.norm(effects, axis=0) + 1e-6)
        scores = surprise @ directions
        best = int(scores.argmax())
        if scores[best] < _SIGNIFICANT:
            return found
        found.append(best)
        effects = effects - np.outer(directions[:, best], directions[:, best] @ effects)
        effects[:, found] = 0
