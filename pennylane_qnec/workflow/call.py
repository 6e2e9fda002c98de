"""One call of a mitigated QNode, taken apart. A value, a drawing, a plan and a report all start here."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import autograd
import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import Result, ResultBatch, TensorLike

from ..execution.destination import Destination
from ..execution.executor import Executor
from ..methods.base import Bill, Measurement
from ..methods.coefficient_bounds import known_coefficients
from ..methods.estimate import Estimate, concatenated
from ..methods.memory import Memory
from ..methods.registry import method_for
from ..modelling.noise_source import model_circuit, splitter
from ..settings import Settings
from ..tapes.autodiff import at_run_time
from ..tapes.hessians import guarded, without_stale_boxes
from ..tapes.reading import Batch
from ..tapes.results import flatten, leaves, shaped_like, zero_result
from ..tapes.tensors import detached, is_staged, stacked


@dataclass(frozen=True, eq=False)
class Setup:
    """All that a call depends on apart from its tape. ``before`` holds the transforms that come ahead of mitigation."""

    before: qml.CompilePipeline
    settings: Settings
    destination: Destination
    memory: Memory

    @property
    def executor(self) -> Executor:
        return Executor(self.destination, self.settings.noise)

    @contextmanager
    def one_call(self) -> Iterator[None]:
        """Surround all the jobs of a call. If it is cut short, a rerun repeats its circuits, which a journal holds."""
        memory = self.memory
        known = memory.noise, memory.evaluations
        memory.at_start.append(memory.posterior)
        try:
            with self.destination.adapter.one_call():
                yield
        except BaseException:
            memory.noise, memory.evaluations = known
            raise
        finally:
            memory.at_start.pop()


class Call:
    """Making one splits the tape, compiles each part under its noise model, and gives it a method. Nothing runs.

    With ``is_plain``, gradients are cut off and everything is computed in NumPy, as a plan and a report need.

    Attributes:
        methods: one for each of the tapes that the user's tape becomes.
    """

    def __init__(self, setup: Setup, tape: QuantumScript, is_plain: bool = False) -> None:
        self.setup, prepared = setup, detached if is_plain else guarded
        self.tape = detached(stacked(tape)) if is_plain else stacked(tape)
        destination = replace(setup.destination, is_staged=is_staged(self.tape))
        settings, self.executor = setup.settings, setup.executor
        with qml.QueuingManager.stop_recording():
            tapes, finish = setup.before((self.tape,))
            self._tapes, stack = splitter(settings, destination)(list(map(prepared, tapes)))
            self._combine: Callable[[ResultBatch], Result] = lambda results: finish(stack(results))[0]
            if settings.tolerance and (gain := self.combined([1.0] * len(self._tapes))):
                settings = replace(settings, tolerance=settings.tolerance / gain)
            circuits = [model_circuit(own, settings, destination) for own in self._tapes]
            self.methods = [method_for(settings, own.noise)(own, self.executor, setup.memory) for own in circuits]

    def _zeros(self) -> tuple[Result, ...]:
        on_device = self.executor.destination.adapter.wires
        return tuple(zero_result(own, len(on_device or own.wires)) for own in self._tapes)

    def combined(self, sizes: Sequence[float], power: int = 1) -> float:
        """From an error in each tape's results, the largest in the QNode's. Variances take ``power=2``.

        An earlier transform, such as ``split_non_commuting``, may keep the observable's coefficients for itself.
        """
        zeros = self._zeros() if self.setup.before and any(sizes) else ()
        if not zeros:
            return max(sizes, default=0.0)
        # Each measurement of each tape is moved by 1 in turn.
        parts = [(size, len(flatten(part))) for size, own in zip(sizes, zeros, strict=True) for part in leaves(own)]
        part_of = np.repeat(np.arange(len(parts)), [count for _, count in parts])
        points = (shaped_like(zeros, 1.0 * (part_of == at)) for at in range(-1, len(parts)))
        origin, *moved = (known_coefficients(flatten(self._combine(own))) for own in points)
        return float(np.max([size for size, _ in parts] @ np.abs(np.array(moved) - origin) ** power))

    def bills(self, gradient: bool = False) -> list[Bill]:
        return [method.bill(self.methods[:index], gradient) for index, method in enumerate(self.methods)]

    def expand(self) -> Batch:
        """The tapes that PennyLane is to run and differentiate, and the function that gives the QNode's result."""
        tapes, finish = _together([method.expand() for method in self.methods])
        if self.tape.shots and tapes and is_staged(self.tape) and not any(map(is_staged, tapes)):
            # PennyLane would run them once, while JAX compiles, and every later call would return that one sample.
            return [], lambda _: self._combine(finish(at_run_time(self.run, tapes)))
        return tapes, lambda results: self._combine(finish(without_stale_boxes(results)))

    def draw(self) -> Batch:
        tapes, finish = _together([method.draw() for method in self.methods])
        return tapes, lambda results: self._combine(finish(without_stale_boxes(results)))

    def run(self, tapes: Sequence[QuantumScript]) -> ResultBatch:
        return self.executor.run(qml.transforms.convert_to_numpy_parameters(tapes)[0])

    def slopes(self, results: Sequence[Result]) -> list[np.ndarray]:
        """For each tape, the derivatives of the mean of the QNode's numbers with respect to that tape's own."""
        mean = autograd.grad(lambda flat: qml.math.mean(flatten(self._combine(shaped_like(results, flat)))))
        return np.split(mean(flatten(results)), np.cumsum([len(flatten(own)) for own in results])[:-1])

    def shape(self) -> Result:
        """Something that is nested as the QNode's result is."""
        return self._combine(self._zeros())

    def estimate(self, wanted: Callable[[Result], TensorLike] = flatten) -> Estimate:
        """Run the call, and estimate the numbers that ``wanted`` makes of its result."""
        return self._estimate([method.measure() for method in self.methods], wanted)

    def rehearse(self, wanted: Callable[[Result], TensorLike]) -> Estimate | None:
        """Run each `Method.rehearse`, and forecast the errors of `estimate`. If no method has one, nothing runs."""
        rehearsals = [method.rehearse() for method in self.methods]
        if not any(rehearsals):
            return None
        pairs = zip(rehearsals, self.methods, strict=True)
        return self._estimate([rehearsal or method.measure() for rehearsal, method in pairs], wanted)

    def _estimate(self, measurements: Sequence[Measurement], wanted: Callable[[Result], TensorLike]) -> Estimate:
        tapes, finish = _together(measurements)
        parts, zeros = finish(self.run(tapes)), self._zeros()
        found = replace(concatenated(parts), bias_bound=self.combined([own.bias_bound for own in parts]))
        return found.through(lambda numbers: wanted(self._combine(shaped_like(zeros, numbers))))


def _together(
    batches: Sequence[tuple[Sequence[QuantumScript], Callable[[ResultBatch], Any]]],
) -> tuple[list[QuantumScript], Callable[[ResultBatch], list[Any]]]:
    """Several batches of tapes as one, whose post-processing gives a list of theirs."""

    def finish(results: ResultBatch) -> list[Any]:
        remaining = iter(results)
        return [own(list(islice(remaining, len(tapes)))) for tapes, own in batches]

    return [tape for tapes, _ in batches for tape in tapes], finish
