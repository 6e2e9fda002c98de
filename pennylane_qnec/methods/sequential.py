"""A base for methods that send their own jobs, so that one job's results can decide what the next one holds."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.typing import Result, TensorLike

from ..errors import QnecError
from ..execution.executor import Executor
from ..modelling.modelled import ModelledCircuit
from ..tapes.observables import read_output
from ..tapes.reading import Batch
from ..tapes.results import flatten, in_framework_of
from ..tapes.tensors import concrete
from .base import Bill, Measurement, Method, for_drawing_only
from .estimate import Estimate, concatenated, exactly
from .memory import Memory, warn_if_failed
from .pauli_strings import MeasuredStrings
from .shifts import ParameterShift
from .sweeps import Sweep, packed


class SequentialMethod(Method):
    """A subclass estimates Pauli strings at plain angles. Observables, batches and derivatives then come for free.

    Attributes:
        strings: the tape's measurements, as sums of Pauli strings.
        angles: the circuit's trained and broadcast angles, which a subclass sets. Each must be that of one Pauli
            rotation, so that the parameter-shift rule holds for it.
    """

    angles: Sequence[TensorLike]

    def __init__(self, circuit: ModelledCircuit, executor: Executor, memory: Memory) -> None:
        super().__init__(circuit, executor, memory)
        if not self.tape.shots:
            raise QnecError("Circuits that are drawn at random need shots. Add @qml.set_shots(100_000).")
        outputs = [read_output(own, circuit.all_wires) for own in self.tape.measurements]
        self.strings = MeasuredStrings(outputs, needs_bounds=bool(self.settings.tolerance))

    @abstractmethod
    def run(self, sweep: Sweep) -> Estimate:
        """Estimate the Pauli strings at each point. The numbers go by point, then by basis, and then by string."""

    @abstractmethod
    def bill_for(self, sweeps: Sequence[Sweep], earlier: Sequence[Method]) -> Bill:
        """What it will cost to run these, one after another."""

    def reach(self) -> np.ndarray:
        """By (angle, string), whether the string can depend on the angle. Knowing more makes gradients cheaper."""
        return np.ones((len(self.angles), self.strings.count), bool)

    def _packed(self, sweep: Sweep) -> tuple[Sweep, np.ndarray]:
        return packed(sweep, self.reach(), self.strings.coefficients)

    def _estimate(self, sweep: Sweep) -> Estimate:
        shorter, positions = self._packed(sweep)
        return self.run(shorter).picked(positions)

    def _plain_sweeps(self) -> list[Sweep]:
        """Those for the tape's own result. Its batch may hold the shifts of a gradient."""
        sweeps, shares = [own.sweep([0]) for own in self.shifts()], self.circuit.destination.shift_shares
        if shares is None or self.tape.batch_size is None:
            return sweeps
        batch = self.tape.batch_size // len(shares)
        entries, origins = np.tile(np.arange(batch), len(shares)), sweeps[0].points[:batch]
        return [replace(own, shares=np.repeat(shares, batch), entries=entries, origins=origins) for own in sweeps]

    def shifts(self) -> list[ParameterShift]:
        """One for each entry of the shot vector."""
        if not all((own := concrete(angle)) is None or np.isfinite(own).all() for angle in self.angles):
            raise QnecError("A gate's angle is NaN or infinite, so nothing was sent. Check the circuit's arguments.")
        return [ParameterShift(self.tape, self.angles, shots) for shots in self.tape.shots]

    def bill(self, earlier: Sequence[Method], gradient: bool) -> Bill:
        if not self.strings.count:
            return Bill(circuits=0, shots=0, variance=0.0, order=0)
        sweeps = [own.for_trained().sweep([0, 1]) for own in self.shifts()] if gradient else self._plain_sweeps()
        return self.bill_for([self._packed(own)[0] for own in sweeps], earlier)

    def measure(self) -> Measurement:
        sweeps, batch = self._plain_sweeps(), self.tape.batch_size or 1

        def numbers(means: TensorLike) -> TensorLike:
            by_copy = qml.math.reshape(means, (len(sweeps), batch, self.strings.count))
            return flatten(self._result([by_copy[copy] for copy in range(len(sweeps))]))

        def finish(_: object) -> Estimate:
            found = concatenated(list(map(self._estimate, sweeps))) if self.strings.count else exactly(np.zeros(0))
            return found.through(numbers)

        return [], finish

    def expand(self) -> Batch:
        shifts, count = self.shifts(), self.strings.count

        def means(own: ParameterShift) -> TensorLike:
            if not count:
                return np.zeros((self.tape.batch_size or 1, 0))
            return own.differentiable(self._values, count, self.circuit.destination.is_staged)

        return [], lambda _: in_framework_of(self.tape, self._result(list(map(means, shifts))))

    def _values(self, sweep: Sweep) -> np.ndarray:
        found = self._estimate(sweep)
        warn_if_failed(found.check)
        return found.mitigated

    def draw(self) -> Batch:
        return [self.tape], for_drawing_only

    def _result(self, means: Sequence[TensorLike]) -> Result:
        """From the Pauli strings' means by (batch, string), for each entry of the shot vector."""
        copies = tuple(self.strings.results(own, self.tape.batch_size is not None) for own in means)
        return copies if self.tape.shots.has_partitioned_shots else copies[0]
