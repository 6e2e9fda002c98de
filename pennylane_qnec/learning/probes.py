"""Probes: circuits that are as like the user's as they can be, and whose answers are known.

In a probe, each dressing gate on a chosen Pauli path has its angles rounded, so that the path no longer branches there.
All other angles stay the user's, so a probe is no Clifford circuit. Without noise the string's value is then ±1, and
with noise it is ± the path's fidelity. One probe follows a path for each string of a basis, as far as they agree.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from math import pi

import numpy as np
from numpy.typing import NDArray

from ..twirling.cliffords import Floats, Z, flips_bit, quarter_turns
from ..twirling.randomisations import Variants
from ..twirling.template import TemplateCircuit
from .paths import Ensemble, Paths

REPEATS = 2  # of each probe under other twirls, which shows how much of its scatter the twirls cause
_MOST_PATHS_A_PROBE = 160
_ANY = np.iinfo(np.uint64).max


@dataclass(frozen=True)
class ProbeTarget:
    """One circuit in one basis, as probes see it.

    Attributes:
        dressings: the Euler angles of its dressing gates, by (edge, angle).
        ensemble: the paths of its Pauli strings.
        needs: for each string, how much its fidelity matters to the results.
        chances: by (string, path), how often a probe of the string is to follow the path.
    """

    dressings: Floats
    ensemble: Ensemble
    needs: Floats
    chances: Floats


@dataclass(frozen=True)
class Probes:
    """Some probes. Each path that a probe follows gives one *answer*.

    Attributes:
        variants: the circuits, with each probe `REPEATS` times in a row.
        paths: the distinct paths that are followed.
        probe, path, sign: for each answer, its probe, its path, and its value without noise. They go by probe.
    """

    variants: Variants
    paths: Paths
    probe: NDArray[np.intp]
    path: NDArray[np.intp]
    sign: NDArray[np.int8]


def draw_probes(
    template: TemplateCircuit, targets: Sequence[ProbeTarget], count: int, rng: np.random.Generator
) -> Probes:
    """``count`` probes, shared among the targets by their needs."""
    needs = np.array([np.linalg.norm(target.needs) for target in targets])
    marks = (np.arange(count) + rng.random()) / count * needs.sum()
    counts = np.bincount(needs.cumsum()[:-1].searchsorted(marks), minlength=len(targets))
    parts = [_probes_of(template, target, own, rng) for target, own in zip(targets, counts, strict=True) if own]
    probes_before = np.cumsum([0] + [len(part.variants) // REPEATS for part in parts])
    paths_before = np.cumsum([0] + [len(part.paths) for part in parts])
    return Probes(
        Variants.joined([part.variants for part in parts]),
        Paths.joined([part.paths for part in parts]),
        np.concatenate([part.probe + before for part, before in zip(parts, probes_before, strict=False)]),
        np.concatenate([part.path + before for part, before in zip(parts, paths_before, strict=False)]),
        np.concatenate([part.sign for part in parts]),
    )


@cache
def _gates_taking() -> NDArray[np.uint64]:
    """By (letter after, letter before): a bit for each of the `quarter_turns` that takes the one to ± the other."""
    bits = np.uint64(1) << np.arange(64, dtype=np.uint64)
    return np.bitwise_or.reduce((quarter_turns()[1] != 0) * bits[:, None, None], axis=0)


def _probes_of(template: TemplateCircuit, target: ProbeTarget, count: int, rng: np.random.Generator) -> Probes:
    pool, chances = target.ensemble.paths, target.chances.cumsum(axis=1)
    allowed = np.full((count, len(template.wires)), _ANY, np.uint64)
    branches = np.full((count, len(template.feed_forward)), -1)
    turning = [step.edges[0] for step in template.feed_forward]
    # Each probe tries the strings in a random order of its own, in which those with greater needs tend to come first.
    orders = np.argsort(rng.exponential(size=(count, len(chances))) / (target.needs + 1e-300), axis=1)
    followed = np.full((count, min(len(chances), _MOST_PATHS_A_PROBE)), -1)
    for turn, strings in enumerate(orders.T[:_MOST_PATHS_A_PROBE]):
        own = chances[strings]
        drawn = strings * own.shape[1] + (own < rng.random((count, 1)) * own[:, -1:]).sum(axis=1)
        rows, edges = np.nonzero(pool.outputs[drawn])
        left = (
            allowed[rows, edges] & _gates_taking()[pool.outputs[drawn[rows], edges], pool.letters[drawn[rows], edges]]
        )
        wanted = np.where(flips_bit(pool.letters[drawn[:, None], turning]), pool.branches[drawn], branches)
        fits = ((branches < 0) | (wanted == branches)).all(axis=1)
        fits[rows[left == 0]] = False
        allowed[rows, edges] = np.where(fits[rows], left, allowed[rows, edges])
        branches[fits], followed[fits, turn] = wanted[fits], drawn[fits]
    gates = _nearest_gates(allowed, target.dressings, list(template.virtual), rng)
    probe = np.nonzero(followed >= 0)[0]
    distinct, path = np.unique(followed[followed >= 0], return_inverse=True)
    paths = pool[distinct]
    answers, edges = np.nonzero(paths.outputs[path])
    on_path = gates[probe[answers], edges], paths.outputs[path[answers], edges], paths.letters[path[answers], edges]
    flips = np.bincount(answers, quarter_turns()[1][on_path] < 0, len(path)).astype(int)
    feed_forward = [
        pi / 2 * (own[:, None] & 1) + pi * np.bitwise_count(own[:, None] >> 1 & np.arange(2 ** len(step.bits)))
        for step, own in zip(template.feed_forward, np.repeat(branches.clip(0), REPEATS, axis=0).T, strict=True)
    ]
    dressings = np.repeat(_rounded(target.dressings, allowed, gates).swapaxes(0, 1), REPEATS, axis=1)
    variants = Variants(dressings, feed_forward, np.zeros(dressings.shape[:2], np.int8), [REPEATS * count])
    return Probes(variants, paths, probe, path, paths.sign[path] * (1 - 2 * (flips % 2)).astype(np.int8))


def _nearest_gates(
    allowed: NDArray[np.uint64], dressings: Floats, virtual: list[int], rng: np.random.Generator
) -> NDArray[np.intp]:
    """One of the allowed gates for each (probe, edge), most often that with the angles nearest to the user's.

    An angle goes to a multiple of π/2 with the chance cos² of their difference. A faulty pulse then disturbs each
    letter as much on average as it does in the user's circuit.
    """
    probes, edges = np.nonzero(allowed != _ANY)
    masks, mask = np.unique(allowed[probes, edges], return_inverse=True)
    cases, case = np.unique(edges * len(masks) + mask, return_inverse=True)
    nearness = np.cos(dressings[cases // len(masks), None] - quarter_turns()[0] * pi / 2).clip(1e-3) ** 2
    is_allowed = masks[cases % len(masks), None] >> np.arange(64, dtype=np.uint64) & np.uint64(1)
    nearness[np.isin(cases // len(masks), virtual)] *= quarter_turns()[0][:, 1:2] % 2 == 0  # no pulse tilts Z
    bounds = (nearness.prod(axis=2) * is_allowed).cumsum(axis=1)
    bounds = bounds / bounds[:, -1:] + np.arange(len(cases))[:, None]  # one search then serves every case
    gates = np.zeros(allowed.shape, np.intp)
    gates[probes, edges] = bounds.ravel().searchsorted(case + rng.uniform(1e-9, 1 - 1e-9, len(case))) % 64
    return gates


def _rounded(dressings: Floats, allowed: NDArray[np.uint64], gates: NDArray[np.intp]) -> Floats:
    """Euler angles by (probe, edge, angle). An RZ keeps its angle if no path passes it as X or Y."""
    taking = _gates_taking()
    keeps_first = np.isin(allowed, [_ANY, *taking[1:, Z]])
    keeps_last = np.isin(allowed, [_ANY, *taking[Z, 1:]])
    keeps = np.stack([keeps_first, allowed == _ANY, keeps_last], axis=2)
    return np.where(keeps, dressings, quarter_turns()[0][gates] * pi / 2)
