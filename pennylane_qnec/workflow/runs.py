"""The circuit group and the shots for each measurement basis."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from ..errors import QnecError
from ..estimation.features import Features, features_for
from ..estimation.words import Basis
from ..expansion.group import LEAST_CIRCUITS, Group, build_group
from ..expansion.pruning import Sites, every_site, needed_sites
from ..expansion.shots import coarse_unit, share_shots
from ..expansion.tree import Recipe, Scope
from ..noise.model import PERFECT_READOUT
from ..simulation.one_pass import OnePass, one_pass
from .target import Layout, Target

_WIDEST_EXACT = 20


@dataclass
class Run:
    """The group for one basis. ``shots`` holds an allocation for each entry of the shot vector."""

    basis: Basis
    layout: Layout
    scope: Scope
    features: Features
    circuits: Group | OnePass = field(init=False)
    shots: list[np.ndarray | None] = field(init=False)

    @property
    def group(self) -> Group:
        assert isinstance(self.circuits, Group)
        return self.circuits


def run_for(basis: Basis, target: Target, budgets: Sequence[int]) -> Run:
    settings = target.settings
    layout = target.lay_out(basis.axes)
    if len(layout.axes) > _WIDEST_EXACT and not budgets:
        raise QnecError(f"Without shots, a word on more than {_WIDEST_EXACT} wires is past the limit. Set shots.")
    if settings.order == 0:
        sites = Sites(needed_until=needed_sites(layout.moments, target.model, layout.axes, (), {}, True).needed_until)
    elif settings.prune:
        axes, first_order = layout.axes, settings.order == 1
        sites = needed_sites(layout.moments, target.model, axes, set(layout.wires), axes, first_order)
    else:
        sites = every_site(layout.moments, target.model, [*layout.wires, *layout.axes])
    recipe = Recipe(target.model, settings.order, settings.prune, layout.ancillas, target.noisy_gadgets)
    columns = tuple(
        (
            wire,
            letter,
            target.misread(place) if settings.order else PERFECT_READOUT,
            sites.folds.get(place),
        )
        for wire, (place, letter) in zip(basis.axes, layout.axes.items(), strict=True)
    )
    features = features_for(columns, tuple(basis.words), settings.order)
    return Run(basis, layout, Scope(recipe, layout.moments, sites), features)


def sum_in_one_pass(runs: Sequence[Run], target: Target) -> bool:
    """Give every run a single pass of the simulator in place of its circuits, if that can be done."""
    passes = [one_pass(run.scope, target.device.model) for run in runs]
    found = [entry for entry in passes if entry]
    too_many = sum(entry.terms for entry in found) > target.settings.max_circuits
    if len(found) < len(passes) or (too_many and target.settings.asks_for_sampling):
        return False
    for run, entry in zip(runs, found, strict=True):
        run.circuits = entry
    return True


def build_groups(runs: Sequence[Run], target: Target, budgets: Sequence[int]) -> None:
    """Give every run its circuits. They share ``max_circuits``, and a small group leaves more to the rest."""
    settings, device = target.settings, target.device
    seed = settings.seed
    if seed is None and target.profile.kind == "qnec.ibm":
        seed = device.sampling_seed()
    rng = np.random.default_rng(seed)
    budget = min(budgets) if budgets and settings.allocation == "weighted" else None
    # Half of the shots stay free to follow the weights.
    affordable = math.inf if budget is None else max(budget // 2, min(budget, LEAST_CIRCUITS))
    left = settings.max_circuits
    smallest_first = sorted(runs, key=lambda run: len(run.scope.table(frozenset()).options))
    for done, run in enumerate(smallest_first):
        share = left // (len(runs) - done)
        group = build_group(run.scope, int(min(share, affordable)), budget, rng) if share else None
        if group is None and share < LEAST_CIRCUITS:
            raise QnecError(
                f"max_circuits={settings.max_circuits} is too few for an unbiased estimate in {len(runs)} "
                f"measurement bases. The least is max_circuits={LEAST_CIRCUITS * len(runs)}."
            )
        if group is None:
            raise QnecError(
                f"A budget of {budget} shots is too small for an unbiased estimate. The least budget is "
                f"{LEAST_CIRCUITS} shots, and a useful one is many thousands."
            )
        run.circuits = group
        left -= len(group.circuits)


def allocate_shots(runs: Sequence[Run], target: Target, budgets: Sequence[int]) -> None:
    if not budgets:
        for run in runs:
            run.shots = [None]
        return
    largest = max((len(run.group.circuits) for run in runs), default=0)

    def allocation(group: Group, budget: int) -> np.ndarray:
        if target.settings.allocation == "equal":
            return np.full(len(group.circuits), budget)
        unit = coarse_unit(budget, largest) if target.profile.kind == "qnec.ibm" else 1
        return share_shots(group.sizes, budget, unit)

    for run in runs:
        run.shots = [allocation(run.group, budget) for budget in budgets]
