"""Running a call in rounds, until its results have the standard error that ``precision=`` asks for."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.typing import Result, TensorLike

from ..errors import QnecError, warn
from ..methods.base import Bill
from ..methods.estimate import ErrorBudget, Estimate, concatenated
from ..methods.memory import warn_if_failed
from ..tapes.autodiff import with_derivatives
from ..tapes.results import flatten, in_framework_of, shaped_like
from ..tapes.tensors import concrete, is_staged
from .call import Call, Setup
from .gradients import ShiftedTape
from .shots_needed import ShotsNeeded

_MOST_JOBS = 3
# The first round's share of the shots that the plan expects. That can be ten times too many for a value near ±1. With
# learning, the first round takes two of the jobs, so it must be large enough to size the rest.
_PILOT_SHARE, _PILOT_SHARE_WITH_LEARNING, _LEAST_PILOT = 0.1, 0.33, 100
_SLOWER_RATES = 2  # an early round keeps the rates that it had, so their variance falls more slowly than that of shots
_AIM, _ENOUGH = 0.95, 1.05  # as multiples of the precision


def estimate_of(
    setup: Setup, tape: QuantumScript, wanted: Callable[[Result], TensorLike] = flatten, call: Call | None = None
) -> Estimate:
    """Run a tape, and estimate the numbers that ``wanted`` makes of its result. ``call`` is its own, if at hand."""
    with setup.one_call():
        if setup.settings.precision is None:
            return (call or Call(setup, tape, is_plain=True)).estimate(wanted)
        return _in_rounds(setup, tape, wanted, setup.settings.precision)


def _in_rounds(setup: Setup, tape: QuantumScript, wanted: Callable[[Result], TensorLike], precision: float) -> Estimate:
    """Each round's shots follow from the variance that the earlier rounds showed.

    Rounds are weighed by their shots, and never by their own values or variances, so that stopping early brings next
    to no bias.
    """
    rounds: list[Estimate] = []
    shots: list[int] = []
    left, jobs, rehearsal = ceiling_of(tape), 0, None
    share = _PILOT_SHARE_WITH_LEARNING if setup.settings.learn else _PILOT_SHARE
    asked = max(int(share * expected_shots(setup, tape)), _LEAST_PILOT)
    rng = np.random.default_rng(setup.settings.seed)
    while True:
        seed = None if setup.settings.seed is None else int(rng.integers(2**63))
        call, bills = _affordable(replace(setup, settings=replace(setup.settings, seed=seed)), tape, asked, left)
        spent = call.tape.shots.total_shots
        left -= spent
        if not jobs and left >= spent and (rehearsal := call.rehearse(wanted)):
            needed = spent * _errors(rehearsal).variance.max() / (_AIM * precision) ** 2
            jobs, asked = 1, max(math.ceil(needed), _LEAST_PILOT)
            continue
        jobs += 1 + any(bill.probes_run_first for bill in bills)
        rounds.append(call.estimate(wanted))
        shots.append(spent)
        found = _pooled(rounds, shots)
        errors = _errors(found)
        stderr = float(np.sqrt(errors.variance.max()))
        asked = math.ceil(sum(shots) * _growth(errors, _AIM * precision))
        if stderr <= _ENOUGH * precision or asked < 1 or jobs >= _MOST_JOBS or left < shots[0]:
            break
    if stderr > 1.1 * precision:
        remedy = "Raise the QNode's shots, which are the ceiling" if left < shots[0] else "A report says why"
        total = ceiling_of(tape) - left
        warn(f"The standard error is {stderr:.2g} after {total:,} shots, and precision={precision:g}. {remedy}.")
    if rehearsal is None:
        return found
    return replace(found, shots=found.shots + rehearsal.shots, probe_shots=found.probe_shots + rehearsal.probe_shots)


def _errors(found: Estimate) -> ErrorBudget:
    return found.errors(np.eye(len(found.raw)))


def _growth(errors: ErrorBudget, wanted: float) -> float:
    """How many times the shots so far are needed again. More shots do not shrink the misfit, so it is not chased."""
    room = np.maximum(wanted**2 - errors.misfit, errors.misfit / 4)
    return float(np.max((errors.shots + _SLOWER_RATES * errors.rates) / room)) - 1


def ceiling_of(tape: QuantumScript) -> int:
    if not tape.shots or tape.shots.has_partitioned_shots:
        raise QnecError("precision= needs one number of shots as its ceiling. Add @qml.set_shots(1_000_000).")
    return int(tape.shots.total_shots)


def expected_shots(setup: Setup, tape: QuantumScript) -> int:
    """The shots that a plan expects the precision to take, within the ceiling."""
    ceiling, precision = ceiling_of(tape), setup.settings.precision or 1
    guess = max(math.ceil(1 / precision**2), _LEAST_PILOT)  # a plan for the ceiling itself could be far slower
    shots = ShotsNeeded.of(*_affordable(setup, tape, guess, ceiling)).for_precision(precision)
    return min(max(shots, _LEAST_PILOT), ceiling)


def affordable_call(setup: Setup, tape: QuantumScript) -> Call:
    """For a plan: the call with the shots that the precision is expected to take."""
    return _affordable(setup, tape, expected_shots(setup, tape), ceiling_of(tape))[0]


def _affordable(setup: Setup, tape: QuantumScript, shots: int, most: int) -> tuple[Call, list[Bill]]:
    """The call with these shots, or with more if its method needs more; and its bills."""
    while True:
        try:
            call = Call(setup, tape.copy(shots=min(shots, most), trainable_params=tape.trainable_params), is_plain=True)
            return call, call.bills()
        except QnecError:
            if shots >= most:
                raise
            shots *= 2


def _pooled(rounds: list[Estimate], shots: list[int]) -> Estimate:
    weights = np.array(shots) / sum(shots)
    return concatenated(rounds).through(lambda own: qml.math.dot(weights, qml.math.reshape(own, (len(rounds), -1))))


def _values(setup: Setup, tape: QuantumScript, wanted: Callable[[Result], TensorLike]) -> np.ndarray:
    found = estimate_of(setup, tape, wanted)
    warn_if_failed(found.check)
    return found.mitigated


def precise_result(setup: Setup, tape: QuantumScript) -> Result:
    """What a QNode with ``precision=`` returns. Each derivative with respect to a gate's angle has that precision."""
    shifted, staged = ShiftedTape(tape, setup.before), is_staged(tape)
    angles = concrete(shifted.angles)
    start = shifted.at(np.ones(qml.math.shape(shifted.angles)) if angles is None else angles, False)
    ceiling_of(tape)
    shape = Call(setup, start, is_plain=True).shape()
    rows = shifted.batch
    known: dict[int, np.ndarray] = {}

    def slopes(result: Result) -> TensorLike:
        found = qml.math.tensordot(shifted.by_point(result), shifted.rule, [[0], [1]])
        return qml.math.reshape(found, (-1,))

    def derivative(at: np.ndarray, order: int) -> np.ndarray:
        if order > 1:
            raise QnecError("precision= serves values and gradients. For higher derivatives, leave it out.")
        if staged or order not in known:
            wanted = slopes if order else lambda result: flatten(shifted.by_point(result, False))
            found = _values(shifted.setup_for(setup) if order else setup, shifted.at(at, bool(order)), wanted)
            known[order] = found.reshape(rows, -1, *at.shape[1:] * order)
        return known[order]

    if not qml.math.shape(shifted.angles)[1]:
        return in_framework_of(tape, shaped_like(shape, _values(setup, tape, flatten)))
    numbers = with_derivatives(derivative, shifted.angles, len(flatten(shape)) // rows, staged)
    return shaped_like(shape, shifted.flattened(shape, numbers))
