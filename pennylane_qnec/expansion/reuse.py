"""Keeping a group from one training step to the next.

A group depends on a circuit's sites and timing, and never on its angles. A sampled one is drawn afresh each time, so
that its sampling error averages out.
"""

from collections import OrderedDict
from collections.abc import Hashable
from dataclasses import replace

import numpy as np

from ..noise.calibrated import CalibratedModel
from .by_word import WordWeights
from .group import Group, build_group
from .tree import Scope

_MOST_CIRCUITS = 20_000  # in all the groups that are kept
_kept: OrderedDict[Hashable, Group] = OrderedDict()


def group_for(
    scope: Scope, limit: int, shots: int | None, rng: np.random.Generator, by_word: WordWeights | None
) -> Group | None:
    """The same as `build_group`."""
    if not isinstance(scope.recipe.model, CalibratedModel):  # only this one is the same object at every step
        return build_group(scope, limit, shots, rng, by_word)
    key = _key(scope), limit, by_word and by_word.letters.key
    group = _kept.pop(key, None) or build_group(scope, limit, shots, rng, by_word)
    if group and group.sampled_from is None:
        _kept[key] = group
        while sum(len(own.circuits) for own in _kept.values()) > _MOST_CIRCUITS:
            _kept.popitem(last=False)
    return group


def _key(scope: Scope) -> Hashable:
    recipe, sites = scope.recipe, scope.sites
    # An ancilla's neighbours follow from the model.
    rules = replace(recipe.ancillas, neighbours=None, advice=str)
    timing = tuple((moment.layer, moment.remaining) for moment in scope.moments)
    noise = tuple(sites.places), tuple(sites.needed_until.items()), tuple(sites.zero_until.items())
    return recipe.model, recipe.order, recipe.prune, recipe.noisy_gadgets, rules, timing, noise
