"""What a mitigated call will cost, with nothing executed."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field

import pennylane as qml

from ..algebra.decay import Order
from ..calibration.record import Label
from ..errors import QnecError
from ..methods.base import total_cost
from ..modelling.footprint import Footprint
from ..workflow.call import Call
from ..workflow.gradients import TrainedArguments
from ..workflow.precision import affordable_call
from ..workflow.qnode import require_mitigated
from ..workflow.shots_needed import ShotsNeeded
from .table import TableRows, Tabulated

_LEGEND = (
    "Shot noise grows by about the factor gamma. The total noise is the number of errors expected to reach the "
    "measurement in one shot."
)
_BEFORE_LEARNING = (
    "Nothing has been learned yet, so these figures rest on the starting model. On a deep circuit, a quarter more "
    "noise than that can take twice the shots. Plan again after one small call, which measures the noise."
)
_TO_A_PRECISION = (
    "These are the shots that precision= is expected to take, priced as one round. The call measures its own "
    "variance, and may take fewer or more, up to the QNode's shots, in up to three rounds."
)
_SHOWN_PRECISION = 0.01
_MOST_LISTED = 8


@dataclass(frozen=True, repr=False)
class Plan(Tabulated):
    """The cost of one call, as :func:`plan` returns it. It prints as a table.

    Attributes:
        circuits: how many circuits run, over all measurement bases, batch entries and entries of a shot vector. Probes
            are included.
        shots: the shots of all those circuits, or ``None`` without shots.
        ancillas: the most ancillas that one circuit needs.
        gamma: the sum of the absolute weights, for the costliest Pauli string. Shot noise grows by about this factor.
        total_noise: the expected number of errors that can reach a measurement in one shot.
        sampled: whether some circuits are drawn at random.
        advised_order: the lowest order whose bias should be below the shot noise.
        jobs: how many jobs go to the hardware, or ``None`` on a simulator.
        qpu_seconds: an estimate of the QPU time that they take, or ``None`` on a simulator.
        notes: sentences that explain the figures, or give advice.
        order: the order that will run, which ``order="auto"`` chooses.
        resum: whether the orders will be resummed, which ``order="auto"`` also chooses.
        bias_bound: the most that the errors which ``tolerance`` leaves can move any one result.
        probe_circuits: how many of the circuits are probes, with ``learn=True``.
        probe_shots: how many of the shots go to those probes.
        dollars: the price in US dollars on a device that publishes one, and otherwise ``None``.

    Example:
        >>> @qnec.mitigate
        ... @qml.qnode(qml.device("qnec.mixed", noise=qnec.amplitude_damping(0.01)), shots=1000)
        ... def excited():
        ...     qml.X(0)
        ...     return qml.expval(qml.Z(0))
        >>> cost = qnec.plan(excited)()
        >>> cost.order, cost.shots, cost.jobs
        (1, 1000, None)
        >>> 9000 < cost.shots_for(0.01) < 12_000
        True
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
    _shots_needed: ShotsNeeded = field(compare=False)
    order: Order = 1
    resum: bool = False
    bias_bound: float = 0.0
    _footprint: Footprint | None = field(default=None, compare=False)
    probe_circuits: int = 0
    probe_shots: int = 0
    dollars: float | None = None

    @property
    def qubits(self) -> tuple[Label, ...] | None:
        """The qubits that the circuit runs on, without ancillas, or ``None`` without a calibration."""
        return self._footprint.qubits if self._footprint else None

    @property
    def two_qubit_gates(self) -> int | None:
        """The number of two-qubit gates in the compiled circuit, or ``None`` without a calibration."""
        return self._footprint.two_qubit_gates if self._footprint else None

    @property
    def duration(self) -> float | None:
        """The seconds that one run of the circuit takes, or ``None`` without a calibration."""
        return self._footprint.duration if self._footprint else None

    def shots_for(self, precision: float) -> int:
        """About how many shots to set on the QNode for this standard error.

        Args:
            precision: the standard error that is wanted, in the observable's units.

        Raises:
            QnecError: when ``precision`` is not positive.
        """
        if not precision > 0:
            raise QnecError(f"precision must be a positive number; got {precision!r}.")
        return self._shots_needed.for_precision(precision)

    def _rows(self) -> TableRows:
        rows = [
            ("plan", ""),
            *(_footprint_rows(self._footprint) if self._footprint else ()),
            ("order", f"{self.order}, resummed" if self.resum else str(self.order)),
            ("circuits", f"{self.circuits:,}"),
            ("shots", "exact" if self.shots is None else f"{self.shots:,}"),
            ("ancillas", str(self.ancillas)),
            ("gamma", f"{self.gamma:.3f}"),
            ("total noise", f"{self.total_noise:.3g}"),
            ("advised order", str(self.advised_order)),
            (f"shots for ±{_SHOWN_PRECISION}", f"{self.shots_for(_SHOWN_PRECISION):,}"),
        ]
        if self.bias_bound:
            rows.append(("bias bound", f"{self.bias_bound:.2g}"))
        if self.jobs is not None:
            rows += [("jobs", str(self.jobs)), ("QPU seconds", f"{self.qpu_seconds:.0f}")]
        if self.dollars is not None:
            rows.append(("price", f"${self.dollars:,.2f}"))
        if self.probe_circuits:
            rows += [("probe circuits", f"{self.probe_circuits:,}"), ("probe shots", f"{self.probe_shots:,}")]
        return rows


def _footprint_rows(footprint: Footprint) -> TableRows:
    qubits, listed = footprint.qubits, ", ".join(map(str, footprint.qubits[:_MOST_LISTED]))
    return [
        ("qubits", listed if len(qubits) <= _MOST_LISTED else f"{listed}, … ({len(qubits)} in all)"),
        ("two-qubit gates", f"{footprint.two_qubit_gates:,}"),
        ("duration", f"{footprint.duration * 1e6:,.2f} µs"),
    ]


def plan(qnode: qml.QNode, *, gradient: bool = False, dry_run: bool = False) -> Callable[..., Plan]:
    """Say what a call of a mitigated QNode would cost, without running anything.

    Args:
        qnode: a QNode that is decorated with :func:`mitigate`.
        gradient: whether to price a value together with its gradient, as ``qml.grad`` would run them. The gradient is
            with respect to the arguments that are marked with ``requires_grad``, or else all positional floats.
        dry_run: whether to have IBM validate the jobs and give their QPU seconds, which is free. It needs ``qnec.ibm``
            on a real backend, Runtime 0.51, and a plan that offers dry runs.

    Returns:
        A function that takes the QNode's arguments and returns a :class:`Plan`.

    Raises:
        QnecError: when the QNode is not mitigated. The returned function raises whatever the call itself would raise
            before its first shot.

    Example:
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

    def planned(*args: object, **kwargs: object) -> Plan:
        setup = mitigated.setup()
        is_fixed = setup.settings.precision is None
        if not gradient:
            tape = qml.workflow.construct_tape(mitigated, level="top")(*args, **kwargs)
        elif is_fixed:
            tape = TrainedArguments(args, kwargs).tape(mitigated)
        else:
            shifted, angles, _ = TrainedArguments(args, kwargs).shifted(mitigated, setup.before)
            setup, tape = shifted.setup_for(setup), shifted.at(angles, True)
        call = Call(setup, tape, is_plain=True) if is_fixed else affordable_call(setup, tape)
        with setup.destination.adapter.dry_run() if dry_run else nullcontext():
            return _plan(call, gradient and is_fixed)

    return planned


def _plan(call: Call, gradient: bool) -> Plan:
    bills, setup = call.bills(gradient), call.setup
    tasks = [task for bill in bills for task in bill.tasks]
    cost = total_cost([setup.destination.adapter.cost(tasks) if tasks else None, *(bill.cost for bill in bills)])
    footprints = [bill.footprint for bill in bills if bill.footprint]
    footprint = max(footprints, key=lambda own: own.two_qubit_gates, default=None)
    notes = [*(note for bill in bills for note in bill.notes), *(footprint.notes if footprint else ()), _LEGEND]
    notes += [_BEFORE_LEARNING] * (setup.settings.learn and not setup.memory.noise)
    notes += [_TO_A_PRECISION] * (setup.settings.precision is not None)
    highest = max(bills, key=lambda bill: _rank(bill.order))
    return Plan(
        circuits=sum(bill.circuits for bill in bills),
        shots=sum(bill.shots or 0 for bill in bills) if call.tape.shots else None,
        ancillas=max(bill.ancillas for bill in bills),
        gamma=max(bill.gamma for bill in bills),
        total_noise=max(bill.total_noise for bill in bills),
        sampled=any(bill.sampled for bill in bills),
        advised_order=max((bill.advised_order for bill in bills), key=_rank),
        jobs=cost.jobs if cost else None,
        qpu_seconds=cost.qpu_seconds if cost else None,
        notes=tuple(dict.fromkeys(notes)),
        _shots_needed=ShotsNeeded.of(call, bills),
        order=highest.order,
        resum=highest.resum,
        bias_bound=call.combined([bill.bias_bound for bill in bills]),
        _footprint=footprint,
        probe_circuits=sum(bill.probe_circuits for bill in bills),
        probe_shots=sum(bill.probe_shots for bill in bills),
        dollars=cost.dollars if cost else None,
    )


def _rank(order: Order) -> float:
    return math.inf if order == "all" else order
