"""Checking that a calibration belongs to a backend, and timing it by that backend."""

import math
import statistics
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from typing import Any

from ..calibration.backend import device_name, is_aer, target_gates, with_backend_durations
from ..calibration.choice import CalibrationNoise
from ..calibration.record import ENTANGLERS, Record
from ..errors import CalibrationError, QnecError
from ..noise.calibrated import CalibratedModel, model_of

_USUAL_REPETITION_DELAY = 250e-6
_DRIFT_OF_THE_UNDATED = 0.1
_STALE_AFTER = timedelta(hours=24)


def is_simulated(backend: Any) -> bool:
    return is_aer(backend) or any("fake" in kind.__module__ for kind in type(backend).__mro__)


def time_grid(target: Any) -> float | None:
    """The spacing of the times at which a gate, a delay or a measurement may start."""
    return target.dt and target.dt * math.lcm(target.pulse_alignment, target.acquire_alignment, target.granularity)


def seconds_between_shots(backend: Any) -> float:
    configuration = backend.configuration() if hasattr(backend, "configuration") else None
    return getattr(configuration, "default_rep_delay", None) or _USUAL_REPETITION_DELAY


def require_session_on(backend: Any, session: Any) -> None:
    """Runtime sends a job to its session's backend, whichever one the circuit was made for."""
    if session is not None and session.backend() not in (None, backend.name):
        raise QnecError(
            f"The session is on {session.backend()}, and the device on {backend.name}. Give both the same backend."
        )


def model_on(backend: Any, noise: CalibrationNoise) -> CalibratedModel:
    """The noise model, with the backend's own gate durations, since those are the ones that will run."""
    calibration = noise.calibration
    timed = vars(calibration).setdefault("_on_backend", {})
    if timed.get("target") is not backend.target:
        gates = target_gates(backend.target)
        _require_same_device(calibration, backend, gates)
        native = with_backend_durations(calibration, backend, override=True)
        if links := {key for key in gates if key[0] in ENTANGLERS}:
            native = {key: data for key, data in native.items() if key[0] not in ENTANGLERS or key in links}
        timed.update(target=backend.target, calibration=replace(calibration, gate_data=native, vendor="ibm"))
    model = model_of(replace(noise, calibration=timed["calibration"]), time_grid(backend.target))
    _warn_if_stale(model, backend)
    return model


def _require_same_device(calibration: Record, backend: Any, gates: dict) -> None:
    target = backend.target
    if not {"rz", "sx", "x"} <= set(target.operation_names):
        raise CalibrationError(f"{backend.name} lacks the gates rz, sx and x. Use a backend from 2021 or later.")
    links = {(name, frozenset(pair)) for name, pair in gates if name in ENTANGLERS}
    if not links:  # a simulator of no device in particular
        return
    listed = {(name, frozenset(pair)) for name, pair in calibration.gate_data if name in ENTANGLERS and pair}
    is_named = calibration.name is not None and device_name(backend.name) not in ("aer_simulator", "")
    if is_named and device_name(str(calibration.name)) != device_name(backend.name):
        cause = f"it is for {calibration.name}"
    elif calibration.vendor not in ("ibm", "generic"):
        cause = f"it is for a device by {calibration.vendor}"
    elif calibration.vendor == "ibm" and len(calibration.qubits) != target.num_qubits:
        cause = f"it has {len(calibration.qubits)} qubits, and the backend {target.num_qubits}"
    elif len(listed - links) > len(listed) / 4:  # a backend leaves its faulty gates out
        cause = "its two-qubit gates are not the backend's"
    else:
        return
    raise CalibrationError(
        f"This is another device's calibration, not that of {backend.name}: {cause}. "
        "Use qnec.Calibration.from_backend(backend)."
    )


def _warn_if_stale(model: CalibratedModel, backend: Any) -> None:
    if cause := _staleness(model.machine.calibration, backend):
        model.machine.warn_once(
            "stale",
            f"The calibration is stale: {cause}. T1 and T2 drift within hours. Take a new one with "
            "qnec.Calibration.from_backend(backend).",
        )


def _staleness(calibration: Record, backend: Any) -> str | None:
    taken, now = calibration.timestamp, datetime.now(UTC)
    if taken is None:
        current = [getattr(data, "t1", None) for data in backend.target.qubit_properties or ()]
        changes = [abs(t1 / calibration.t1[q] - 1) for q, t1 in enumerate(current) if t1 and q in calibration.t1]
        has_drifted = changes and statistics.median(changes) > _DRIFT_OF_THE_UNDATED
        return "it has no date, and its T1 values are not those that the backend reports" if has_drifted else None
    if is_simulated(backend):  # it is frozen at the time of its own properties
        now = getattr(backend.properties() if hasattr(backend, "properties") else None, "last_update_date", taken)
        now = now if isinstance(now, datetime) and now.tzinfo else taken
    return f"it dates from {taken:%Y-%m-%d %H:%M %Z}" if now - taken > _STALE_AFTER else None
