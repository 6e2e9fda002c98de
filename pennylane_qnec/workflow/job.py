"""One mitigated evaluation: its circuit groups, its tapes, and how their results combine."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import zip_longest
from typing import Any, Literal

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript

from ..devices.mixed import MixedDevice
from ..devices.whole_group import GroupSum, WholeGroup
from ..errors import QnecError, warn
from ..estimation.arrays import contract, joined
from ..estimation.estimate import evaluate, word_shares
from ..estimation.features import Features, features_for
from ..estimation.words import NARROW, Basis, group_words
from ..expansion.group import LEAST_CIRCUITS, Group, build_group
from ..expansion.pruning import Sites, every_site, light_cones, needed_sites
from ..expansion.shots import coarse_unit, share_shots
from ..expansion.tree import Recipe, Scope
from ..noise.layered import LayerNoise
from ..noise.model import PERFECT_READOUT
from ..simulation.one_pass import OnePass, one_pass
from ..tapes.measurements import FeatureMeans
from ..tapes.observables import read_output
from ..tapes.writing import Writer, with_trainables
from .profile import Surroundings
from .settings import Settings
from .target import Layout, target_for

Apart = Literal["never", "if noisy", "always"]
_WIDEST_EXACT = 20
_LARGE_FOR_STOCK = 200
_TOO_MUCH_LEFT = 0.5


def share_left(noise: float, order: int) -> float:
    """Roughly the part of a signal that is still lost at this order, for this many expected errors."""
    return (2 * noise) ** (order + 1) / math.factorial(order + 1)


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


class Job:
    """With ``shortcut``, qnec.mixed gets one tape for each whole group.

    ``apart`` asks for each circuit's own data where it holds shot noise or sampling noise, or "always".
    """

    def __init__(
        self,
        tape: QuantumScript,
        settings: Settings,
        around: Surroundings,
        shortcut: bool = False,
        apart: Apart = "never",
    ) -> None:
        self.tape, self.settings, self.apart = tape, settings, apart
        self.budgets: list[int] = list(tape.shots) if tape.shots else []
        with qml.QueuingManager.stop_recording():
            self.target = target_for(tape, settings, around)
            self.outputs = [read_output(measurement, self.target.all_wires) for measurement in tape.measurements]
            kind = self.target.profile.kind
            if kind in ("qnec.ibm", "qiskit.remote") and not self.budgets:
                raise QnecError(f"{kind} needs a number of shots to share out. Add @qml.set_shots(100_000).")
            cones = light_cones(self.target.gates) if kind == "qnec.mixed" else None
            words = [word for output in self.outputs for word in output.words]
            self.runs = [self._run(basis) for basis in group_words(words, not self.budgets, cones)]
        self.is_whole = shortcut and self._device_takes_whole_groups(around)
        if not (self.is_whole and self._sum_in_one_pass()):
            self._build_groups()
        self._share_shots()

    def _run(self, basis: Basis) -> Run:
        target, settings = self.target, self.settings
        layout = target.lay_out(basis.axes)
        if len(layout.axes) > _WIDEST_EXACT and not self.budgets:
            raise QnecError(f"Without shots, a word on more than {_WIDEST_EXACT} wires is past the limit. Set shots.")
        if settings.order == 0:
            sites = Sites(
                needed_until=needed_sites(layout.moments, target.model, layout.axes, (), {}, True).needed_until
            )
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

    def _device_takes_whole_groups(self, around: Surroundings) -> bool:
        device = around.device
        if type(device) is not MixedDevice or around.later or not self.target.profile.reuses_ancillas:
            return False
        is_silent = isinstance(device.model, LayerNoise) and device.model.is_silent
        # Parameter-shift decomposes a gate that has no shift rule, and the groups were built around it.
        shiftable = all(
            gate.op is None
            or getattr(gate.op, "grad_method", None)
            or not any(map(qml.math.requires_grad, gate.op.data))
            for gate in self.target.gates
        )
        return (is_silent or type(device.model) is type(self.target.model)) and shiftable

    def _sum_in_one_pass(self) -> bool:
        if self.budgets or self.settings.order == "all" or self.apart == "always":
            return False
        passes = [one_pass(run.scope, self.target.device.model) for run in self.runs]
        found = [entry for entry in passes if entry]
        too_many = sum(entry.terms for entry in found) > self.settings.max_circuits
        if len(found) < len(passes) or (too_many and self.settings.asks_for_sampling):
            return False
        for run, entry in zip(self.runs, found, strict=True):
            run.circuits = entry
        return True

    def _build_groups(self) -> None:
        settings, device = self.settings, self.target.device
        seed = settings.seed
        if seed is None and self.target.profile.kind == "qnec.ibm":
            seed = device.sampling_seed()
        rng = np.random.default_rng(seed)
        budget = min(self.budgets) if self.budgets and settings.allocation == "weighted" else None
        # Half of the shots stay free to follow the weights.
        affordable = math.inf if budget is None else max(budget // 2, min(budget, LEAST_CIRCUITS))
        left = settings.max_circuits
        smallest_first = sorted(self.runs, key=lambda run: len(run.scope.table(frozenset()).options))
        for done, run in enumerate(smallest_first):
            share = left // (len(self.runs) - done)
            group = build_group(run.scope, int(min(share, affordable)), budget, rng) if share else None
            if group is None and share < LEAST_CIRCUITS:
                raise QnecError(
                    f"max_circuits={settings.max_circuits} is too few for an unbiased estimate in {len(self.runs)} "
                    f"measurement bases. The least is max_circuits={LEAST_CIRCUITS * len(self.runs)}."
                )
            if group is None:
                raise QnecError(
                    f"A budget of {budget} shots is too small for an unbiased estimate. The least budget is "
                    f"{LEAST_CIRCUITS} shots, and a useful one is many thousands."
                )
            run.circuits = group
            left -= len(group.circuits)

    def _share_shots(self) -> None:
        for run in self.runs:
            run.shots = [] if self.budgets else [None]
            for budget in self.budgets:
                if self.settings.allocation == "equal":
                    run.shots.append(np.full(len(run.group.circuits), budget))
                    continue
                largest = max(len(other.group.circuits) for other in self.runs)
                unit = coarse_unit(budget, largest) if self.target.profile.kind == "qnec.ibm" else 1
                run.shots.append(share_shots(run.group.sizes, budget, unit))

    @property
    def noise(self) -> float:
        """The expected number of errors that can reach a measurement."""
        return max((run.scope.sites.strength for run in self.runs), default=0.0)

    def give_warnings(self) -> None:
        order = self.settings.order
        if order not in (0, "all") and share_left(self.noise, int(order)) > _TOO_MUCH_LEFT:
            warn(
                f"The total noise is too strong for {'first order' if order == 1 else f'order {order}'}: "
                f"{self.noise:.2g} errors are expected in each shot, so much of the bias will stay. "
                'Raise the order, or use order="all".'
            )
        if self.target.profile.kind == "qiskit.remote":
            circuits = sum(len(run.group.circuits) for run in self.runs)
            if circuits > _LARGE_FOR_STOCK:
                warn(
                    f"qiskit.remote sends each of these {circuits} circuits as a job of its own. "
                    'qml.device("qnec.ibm", ...) takes the same backend, and sends them all in three.'
                )

    def is_wide(self, run: Run) -> bool:
        """Whether the device is asked for features, which are then fewer than the outcomes."""
        has_few_words = run.features.bits > NARROW and len(run.basis.words) < 2**run.features.bits / 4
        return bool(self.budgets) and has_few_words and not self.is_whole

    def tapes(self) -> list[QuantumScript]:
        with qml.QueuingManager.stop_recording():
            return [tape for run in self.runs for tape in self._tapes_of(run)]

    def _tapes_of(self, run: Run) -> Iterator[QuantumScript]:
        layout = run.layout
        writer = Writer(layout.moments, layout.wires, layout.dialect)
        if self.is_whole:
            operations = writer.operations_by_gate()
            wires = [wire for wire in layout.wires if wire in run.scope.sites.needed_until]
            whole = WholeGroup(
                layout.moments, wires, list(operations), layout.axes, self.target.device.model, run.circuits
            )
            apart = self.apart != "never" and isinstance(run.circuits, Group)
            for shots, budget in zip_longest(run.shots, self.budgets):
                measurement = GroupSum(qml.wires.Wires(list(layout.wires)), group=whole, shots=shots, apart=apart)
                yield with_trainables(QuantumScript(operations.values(), [measurement], shots=budget))
            return
        wide = partial(FeatureMeans, features=run.features if self.apart == "never" else None)
        for shots in run.shots:
            for index, circuit in enumerate(run.group.circuits):
                own = None if shots is None else int(shots[index])
                yield writer.tape(circuit.blocks, layout.axes, wide if self.is_wide(run) else layout.dialect.probs, own)

    def split(self, results: Sequence[Any]) -> list[list[Any]]:
        """The results by entry of the shot vector, and then by run."""
        remaining = iter(results)
        by_run = [
            [next(remaining) if self.is_whole else [next(remaining) for _ in run.group.circuits] for _ in run.shots]
            for run in self.runs
        ]
        return [[entries[copy] for entries in by_run] for copy in range(len(self.budgets) or 1)]

    def weighted_sums(self, run: Run, data: Any) -> Any:
        """A run's results summed by weight, with the axes (batch, row, outcome or, if it is wide, feature)."""
        width = run.features.size if self.is_wide(run) else 2**run.features.bits
        if isinstance(data, list):
            alike = defaultdict(list)
            for index, circuit in enumerate(run.group.circuits):
                alike[circuit.ancillas].append(index)
            total = 0
            for ancillas, indices in alike.items():
                stacked = qml.math.reshape(
                    qml.math.stack([data[i] for i in indices]), (len(indices), -1, 2**ancillas, width)
                )
                weights = np.array([run.group.circuits[index].weight for index in indices])
                total = total + contract(qml.math, stacked, weights, [[0, 2], [0, 2]])
            sums = qml.math.transpose(total, (0, 2, 1))
        else:
            sums = qml.math.reshape(data, (self.tape.batch_size or 1, -1, width))
        return sums[np.arange(self.tape.batch_size or 1) % qml.math.shape(sums)[0]]

    def values(self, sums: Sequence[Sequence[Any]], first: int | None = None) -> Any:
        """The tape's result. ``first`` keeps that many shares, of: raw, readout, order 1, order 2, …"""
        copies = [self._values(copy, first) for copy in sums]
        return tuple(copies) if self.tape.shots.has_partitioned_shots else copies[0]

    def _values(self, sums: Sequence[Any], first: int | None) -> Any:
        count = 1 + max((qml.math.shape(entry)[1] for entry in sums), default=1)
        by_run = [
            word_shares(
                qml.math, entry if self.is_wide(run) else run.features.means(qml.math, entry), run.features, count
            )
            for run, entry in zip(self.runs, sums, strict=True)
        ]
        shares = joined(qml.math, by_run or [np.zeros((self.tape.batch_size or 1, count, 0))], 2)
        if first is not None:
            shares = shares[:, :first]
        position = {word: i for i, word in enumerate(word for run in self.runs for word in run.basis.words)}
        resum = self.settings.resum and first is None and self.settings.order != "all"
        values = [evaluate(qml.math, output, shares, position, resum) for output in self.outputs]
        results = tuple(value if self.tape.batch_size else self._scalar(value[0]) for value in values)
        return results[0] if len(results) == 1 else results

    def _scalar(self, value: Any) -> Any:
        """Given autograd's tensors, PennyLane returns arrays with no axes in place of NumPy's scalars."""
        is_boxed = isinstance(value, np.generic) and any(map(qml.math.requires_grad, self.tape.get_parameters()))
        return np.asarray(value) if is_boxed else value

    def finish(self, results: Sequence[Any]) -> Any:
        """The post-processing function."""
        sums = [
            [self.weighted_sums(*pair) for pair in zip(self.runs, copy, strict=True)] for copy in self.split(results)
        ]
        return self.values(sums)
