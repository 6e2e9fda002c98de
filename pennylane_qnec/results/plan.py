"""What a mitigated call will cost, with nothing executed."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..algebra.decay import Order
from ..circuits.ir import OPEN
from ..errors import QnecError
from ..estimation.words import Output
from ..expansion.group import Circuit
from ..hardware.matching import seconds_between_shots
from ..hardware.packing import JOB_OVERHEAD_SECONDS, Demand, pack
from ..workflow.job import Job, share_left
from ..workflow.runs import Run
from .evaluation import Evaluation, require_mitigated
from .table import Rows, Tabulated

_SHOWN_PRECISION = 0.01
_NEGLIGIBLE_BIAS = 1e-3  # as a share of the signal, where there is no shot noise to compare with


@dataclass(frozen=True, repr=False)
class Plan(Tabulated):
    """The cost of one call.

    Attributes:
        circuits: over all measurement bases, batch entries and entries of a shot vector.
        shots: in all; ``None`` without shots.
        ancillas: the most that one circuit needs.
        gamma: the sum of absolute weights, for the costliest basis. Shot noise grows by about this.
        total_noise: the expected number of errors that can reach a measurement in one shot.
        sampled: whether some circuits are drawn at random, because the group outgrew ``max_circuits``.
        advised_order: the lowest order whose bias should be below the shot noise.
        jobs: on IBM's devices; otherwise ``None``.
        qpu_seconds: likewise, an estimate.
    """

    circuits: int
    shots: int | None
    ancillas: int
    gamma: float
    total_noise: float
    sampled: bool
    advised_order: Order
    jobs: int | None
    qpu_seconds: float | None
    notes: tuple[str, ...]
    _variance_of_one_shot: float = field(compare=False)

    def shots_for(self, precision: float) -> int:
        """About how many shots to set on the QNode for this standard error, if its terms are uncorrelated."""
        if not precision > 0:
            raise QnecError(f"precision must be a positive number; got {precision!r}.")
        return max(math.ceil(self._variance_of_one_shot / precision**2), 1)

    def _rows(self) -> Rows:
        rows = [
            ("plan", ""),
            ("circuits", f"{self.circuits:,}"),
            ("shots", "exact" if self.shots is None else f"{self.shots:,}"),
            ("ancillas", str(self.ancillas)),
            ("gamma", f"{self.gamma:.3f}"),
            ("total noise", f"{self.total_noise:.3g}"),
            ("advised order", str(self.advised_order)),
            (f"shots for ±{_SHOWN_PRECISION}", f"{self.shots_for(_SHOWN_PRECISION):,}"),
        ]
        return (
            rows if self.jobs is None else [*rows, ("jobs", str(self.jobs)), ("QPU seconds", f"{self.qpu_seconds:.0f}")]
        )


def plan(qnode: Any) -> Callable[..., Plan]:
    """Return a function that takes the QNode's arguments and says what the call would cost.

    >>> @qnec.mitigate(noise=qnec.amplitude_damping(0.01), prune=False)
    ... @qml.qnode(qml.device("default.qubit"))
    ... def bell():
    ...     qml.H(0)
    ...     qml.CNOT([0, 1])
    ...     return qml.expval(qml.Z(0) @ qml.Z(1))
    >>> qnec.plan(bell)().circuits
    13
    """
    mitigated = require_mitigated(qnode, "qnec.plan")
    return lambda *args, **kwargs: _plan(Evaluation(mitigated, args, kwargs, "always").jobs)


def _plan(jobs: list[Job]) -> Plan:
    runs = [run for job in jobs for run in job.runs]
    sent = list(_sent(jobs))
    budgets = [budget for job in jobs for budget in job.budgets]
    gamma = max((run.group.gamma for run in runs), default=1.0)
    noise = max(job.noise for job in jobs)
    tolerable = gamma / math.sqrt(min(budgets)) if budgets else _NEGLIGIBLE_BIAS
    advised: Order = next((order for order in (0, 1, 2) if share_left(noise, order) <= tolerable), "all")
    # Order 0 would leave readout errors in, too.
    advised = advised or 1
    hardware_jobs, seconds = _hardware_cost(jobs[0], sent)
    return Plan(
        circuits=len(sent),
        shots=sum(shots for _, _, shots in sent) if budgets else None,
        ancillas=max((_ancillas(run, circuit) for run in runs for circuit in run.group.circuits), default=0),
        gamma=gamma,
        total_noise=noise,
        sampled=any(run.group.draws for run in runs),
        advised_order=advised,
        jobs=hardware_jobs,
        qpu_seconds=seconds,
        notes=sampling_notes(runs),
        _variance_of_one_shot=sum(max(_variance(job, output) for output in job.outputs) for job in jobs),
    )


def sampling_notes(runs: list[Run]) -> tuple[str, ...]:
    sampled = [run.group for run in runs if getattr(run.circuits, "draws", ())]
    if not sampled:
        return ()
    return (
        f"Order {min(group.sampled_from or 1 for group in sampled)} and above are sampled, with "
        f"{sum(sum(group.draws) for group in sampled):,} draws. That adds no bias, but an error that only a "
        "larger max_circuits lowers.",
    )


def _sent(jobs: list[Job]) -> Iterator[tuple[Run, Circuit, int]]:
    for job in jobs:
        for run in job.runs:
            for shots in run.shots * (job.tape.batch_size or 1):
                for index, circuit in enumerate(run.group.circuits):
                    yield run, circuit, 0 if shots is None else int(shots[index])


def _ancillas(run: Run, circuit: Circuit) -> int:
    if run.layout.ancillas.spare is None:
        return circuit.ancillas
    gates = (gate for _, moments in circuit.blocks for moment in moments for gate in moment.gates)
    return len({gate.params[0] for gate in gates if gate.name == OPEN} - {None})


def _variance(job: Job, output: Output) -> float:
    """Of one shot for each basis, taking every word to be as uncertain as it can be."""
    linear = output.square or output.value
    sizes = np.ones(len(linear.words)) if linear.coefficients is None else np.abs(linear.coefficients)
    by_word = dict(zip(linear.words, sizes.reshape(len(sizes), -1).max(axis=1) if len(sizes) else (), strict=True))
    total = 0.0
    for run in job.runs:
        spreads = [by_word.get(word, 0.0) * run.features.spread(index) for index, word in enumerate(run.basis.words)]
        squares = np.square(spreads)
        weights = run.group.sizes
        growth = weights @ weights if job.settings.allocation == "equal" else weights.sum() ** 2
        total += growth * (squares.max() if linear.coefficients is None else squares.sum())
    return total


def _hardware_cost(job: Job, sent: list[tuple[Run, Circuit, int]]) -> tuple[int | None, float | None]:
    kind = job.target.profile.kind
    if kind not in ("qnec.ibm", "qiskit.remote"):
        return None, None
    wait = seconds_between_shots(job.target.device.backend)
    demands = []
    for run, circuit, shots in sent:
        stalls = [moment.pause for _, moments in circuit.blocks for moment in moments] if run.layout.seconds else []
        demands.append(Demand(shots, wait + run.layout.seconds + sum(stalls), len(run.layout.moments)))
    if kind == "qiskit.remote" or not demands:
        return len(demands), sum(JOB_OVERHEAD_SECONDS + demand.shots * demand.seconds for demand in demands)
    packets = pack(demands)
    return len(packets), sum(packet.seconds for packet in packets)
