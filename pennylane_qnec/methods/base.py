"""The interface that every mitigation method implements."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar, NoReturn

import numpy as np
from pennylane.tape import QuantumScript
from pennylane.typing import ResultBatch

from ..adapters.work import GroupTask
from ..algebra.decay import Order
from ..errors import QnecError
from ..execution.executor import Executor
from ..hardware.billing import Cost
from ..modelling.footprint import Footprint
from ..modelling.modelled import ModelledCircuit
from ..noise.choices import Noise
from ..settings import Settings
from ..tapes.reading import Batch
from .estimate import Estimate
from .memory import Memory

# Tapes that are still to run, and the function that turns their results into an estimate.
Measurement = tuple[Sequence[QuantumScript], Callable[[ResultBatch], Estimate]]


@dataclass(frozen=True)
class Bill:
    """What a method expects one tape to cost. A `Plan` adds up the bills of a call, and documents most of the fields.

    Attributes:
        variance: that of the least certain result, times the QNode's shots. If that depends on the shots, it is a
            function of multiples of them.
        probes_run_first: whether a job of probes must come back before the main job can be sent.
        cost: that of the jobs which the method sends itself, on hardware.
        tasks: the groups that travel in the call's main job. They are priced together with those of its other tapes.
    """

    circuits: int
    shots: int | None
    variance: float | Callable[[np.ndarray], np.ndarray]
    gamma: float = 1.0
    total_noise: float = 0.0
    order: Order = 1
    advised_order: Order = 1
    resum: bool = False
    sampled: bool = False
    ancillas: int = 0
    bias_bound: float = 0.0
    probe_circuits: int = 0
    probe_shots: int = 0
    probes_run_first: bool = False
    cost: Cost | None = None
    tasks: Sequence[GroupTask] = ()
    footprint: Footprint | None = None
    notes: tuple[str, ...] = ()

    def variances_at(self, multiples: np.ndarray) -> np.ndarray:
        return self.variance(multiples) if callable(self.variance) else np.full(len(multiples), self.variance)


def total_cost(costs: Sequence[Cost | None]) -> Cost | None:
    """It is ``None`` where no jobs are sent."""
    known = [cost for cost in costs if cost]
    return sum(known[1:], known[0]) if known else None


class Method(ABC):
    """One way to mitigate one tape. A subclass in any module of this package is found by its ``name``.

    The constructor must refuse whatever the method cannot serve, and must run nothing. All of a call's methods are
    made before the first shot is spent.

    Attributes:
        name: what ``mitigate(method=...)`` calls it.
        is_default: whether it is considered when the user names no method.
        circuit: the tape as a compiled circuit, with its noise model.
        executor: runs tapes on the device.
        memory: what the QNode has learned of this device in earlier calls.
    """

    name: ClassVar[str]
    is_default: ClassVar[bool] = False

    def __init__(self, circuit: ModelledCircuit, executor: Executor, memory: Memory) -> None:
        self.circuit, self.executor, self.memory = circuit, executor, memory
        self.tape, self.settings = circuit.tape, circuit.settings

    @classmethod
    def serves(cls, settings: Settings, noise: Noise | None) -> bool:
        """Whether the method can work with these settings, under this kind of noise model."""
        return not settings.uses_learned_noise

    @abstractmethod
    def bill(self, earlier: Sequence["Method"], gradient: bool) -> Bill:
        """What the tape will cost, with or without its gradient, once the call's ``earlier`` methods have run."""

    @abstractmethod
    def measure(self) -> Measurement:
        """For a report: the estimate of the tape's flattened result. The tape holds plain numbers."""

    def rehearse(self) -> Measurement | None:
        """For a method that takes two jobs in every round of ``precision=``: one job that forecasts `measure`'s errors.

        Its values are not used.
        """
        return None

    @abstractmethod
    def expand(self) -> Batch:
        """For a call: tapes, and a differentiable function from their results to the tape's own."""

    def draw(self) -> Batch:
        """The same without running anything, for a bare tape and for ``qml.draw`` and ``qml.specs``."""
        return self.expand()


def for_drawing_only(_: ResultBatch) -> NoReturn:
    """Takes the place of the post-processing, for a method that sends jobs of its own."""
    raise QnecError(
        "This method runs circuits in rounds and remembers their results, so it needs a QNode's own call. These tapes "
        "are for drawing only."
    )
