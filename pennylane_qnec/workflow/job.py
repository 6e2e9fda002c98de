"""One mitigated evaluation: its tapes, and how their results combine."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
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
from ..estimation.words import NARROW, group_words
from ..expansion.group import Group
from ..expansion.pruning import light_cones
from ..noise.layered import LayerNoise
from ..tapes.measurements import FeatureMeans
from ..tapes.observables import read_output
from ..tapes.writing import Writer, with_trainables
from .profile import Surroundings
from .runs import Run, allocate_shots, build_groups, run_for, sum_in_one_pass
from .settings import Settings
from .target import target_for

Apart = Literal["never", "if noisy", "always"]
_LARGE_FOR_STOCK = 200
_TOO_MUCH_LEFT = 0.5


def share_left(noise: float, order: int) -> float:
    """Roughly the part of a signal that is still lost at this order, for this many expected errors."""
    return (2 * noise) ** (order + 1) / math.factorial(order + 1)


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
            self.runs = [
                run_for(basis, self.target, self.budgets) for basis in group_words(words, not self.budgets, cones)
            ]
        self.is_whole = shortcut and self._device_takes_whole_groups(around)
        needs_circuits = self.budgets or settings.order == "all" or apart == "always"
        if needs_circuits or not self.is_whole or not sum_in_one_pass(self.runs, self.target):
            build_groups(self.runs, self.target, self.budgets)
        allocate_shots(self.runs, self.target, self.budgets)

    def _device_takes_whole_groups(self, around: Surroundings) -> bool:
        device = around.device
        if type(device) is not MixedDevice or around.later or not self.target.profile.reuses_ancillas:
            return False
        is_silent = isinstance(device.model, LayerNoise) and device.model.is_silent
        return is_silent or type(device.model) is type(self.target.model)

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
