"""What each kind of device can run."""

from dataclasses import dataclass, field, replace
from typing import Any, Literal

import pennylane as qml
from pennylane.devices import ExecutionConfig, default_mixed
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from ..circuits.ir import Wire
from ..devices.mixed import MixedDevice
from ..hardware import stock
from ..tapes.reading import Accepts, is_layer_gate
from ..tapes.writing import Dialect

Kind = Literal["qnec.mixed", "qnec.ibm", "qiskit.remote", "qiskit.aer", "unknown", "other"]
STOCK = ("qiskit.remote", "qiskit.aer")  # pennylane-qiskit's own devices, which run on a pinned copy


@dataclass(frozen=True)
class Surroundings:
    """Where a tape will run, as far as it is known.

    Attributes:
        device: ``None`` for a bare tape.
        later: the transforms that come after ours.
        mcm_method, diff_method: the QNode's.
    """

    device: Any = None
    later: tuple[Any, ...] = ()
    mcm_method: str | None = None
    diff_method: Any = None


@dataclass(frozen=True)
class Profile:
    """A device's abilities.

    Attributes:
        wires: ``None`` if there are as many as needed.
        read: when an ancilla is read.
        reuses_ancillas: whether a spare wire can serve one gadget after another.
        is_physical: whether the change of basis is made of noisy gates.
        adds_noise: whether a transform will put noise after every operation that it sees.
        accepts: the gates that reach that noise undecomposed.
    """

    kind: Kind
    wires: tuple[Wire, ...] | None
    dialect: Dialect = field(default_factory=Dialect)
    read: Literal["now", "late", "quieter"] = "now"
    can_reset: bool = True
    reuses_ancillas: bool = False
    is_physical: bool = False
    adds_noise: bool = False
    accepts: Accepts = is_layer_gate


def kind_of(device: Any) -> Kind:
    if device is None:
        return "unknown"
    if isinstance(device, MixedDevice):
        return "qnec.mixed"
    inner = getattr(device, "target_device", device)  # a legacy device comes wrapped
    # By name, so that Qiskit is not imported for a device that does not use it.
    classes = {(cls.__module__.split(".")[0], cls.__name__) for cls in type(inner).__mro__}
    if ("pennylane_qiskit", "QiskitDeviceLegacy") in classes:
        return "qiskit.aer"
    if ("pennylane_qnec", "IBMDevice") in classes:
        return "qnec.ibm"
    return "qiskit.remote" if ("pennylane_qiskit", "QiskitDevice") in classes else "other"


def device_transforms(device: Any) -> list[Any]:
    """The transforms, such as ``qml.add_noise``, that have been applied to the device."""
    if type(device).__name__ != "TransformedDevice":
        return []
    return [*device_transforms(device.original_device), device.transform]


def profile_of(around: Surroundings, tape: QuantumScript, has_noise_rules: bool, ancillas: int) -> Profile:
    """``has_noise_rules`` says that a ``qml.NoiseModel`` will be applied to tapes of at most ``ancillas``."""
    profile = _abilities(around, tape, has_noise_rules, ancillas)
    if not _shifts_parameters(around, tape):
        return profile
    return replace(profile, accepts=lambda op: profile.accepts(op) and _survives_shifting(op))


def _shifts_parameters(around: Surroundings, tape: QuantumScript) -> bool:
    """Whether gradients come from further circuits."""
    if around.diff_method == "best":
        return not around.device.supports_derivatives(ExecutionConfig(gradient_method="backprop"), tape)
    return around.diff_method not in (None, "backprop", "adjoint", "device")


def _survives_shifting(op: qml.operation.Operator) -> bool:
    """PennyLane decomposes a trained gate that has no shift rule, into layers that have noise of their own."""
    return not op.has_decomposition or not any(map(qml.math.requires_grad, op.data)) or op.grad_method is not None


def _abilities(around: Surroundings, tape: QuantumScript, has_noise_rules: bool, ancillas: int) -> Profile:
    device, kind = around.device, kind_of(around.device)
    wires = None if device is None or device.wires is None else tuple(device.wires)
    adds_noise = has_noise_rules or bool(device_transforms(device)) or any(map(adds_channels, around.later))
    base = Profile(kind, wires, adds_noise=adds_noise, accepts=_plain_gate if adds_noise else is_layer_gate)
    if kind == "qnec.ibm":
        return replace(base, read="quieter", is_physical=True)
    if kind == "qiskit.remote":
        dialect = Dialect(barriers="stock", readout="gates", labels={wire: i for i, wire in enumerate(wires or ())})
        return replace(base, dialect=dialect, read="late", can_reset=False, is_physical=True)
    if kind == "qiskit.aer":
        can_reset = stock.can_reset(device)
        dialect = Dialect(reset="channel" if can_reset else "swap", barriers="stock", readout="gates")
        return replace(base, dialect=dialect, read="late", can_reset=can_reset, is_physical=True)
    if kind in ("qnec.mixed", "unknown") and not adds_noise:
        return replace(base, reuses_ancillas=True)
    holds_channels = any(isinstance(op, Channel) for op in tape.operations)
    if isinstance(device, qml.devices.DefaultQubit):
        base = _state_vector(base, around, tape)
    elif kind != "other" or isinstance(device, qml.devices.DefaultMixed):
        base = replace(base, dialect=Dialect(reset="channel"))
        if kind == "other" and device_transforms(device):
            base = replace(base, accepts=lambda op: _plain_gate(op) and default_mixed.stopping_condition(op))
    else:
        is_exact = device.name.startswith("lightning.")
        dialect = Dialect(reset="swap", readout="gates")
        return replace(base, dialect=dialect, read="late", can_reset=is_exact and not wires, is_physical=not is_exact)
    is_real = not adds_noise and not holds_channels and _runs_measurements(base, around, tape, ancillas)
    return base if is_real else replace(base, read="late")


def adds_channels(transform: Any) -> bool:
    return transform.tape_transform in (qml.add_noise.tape_transform, qml.noise.insert.tape_transform)


def _plain_gate(op: qml.operation.Operator) -> bool:
    """PennyLane's noise transforms decompose adjoints before they look at a gate."""
    return is_layer_gate(op) and not isinstance(op, qml.ops.Adjoint)


def _state_vector(base: Profile, around: Surroundings, tape: QuantumScript) -> Profile:
    """With no channels, a reset needs a wire to take the state away, or a method that follows branches."""
    if base.wires is None or len(base.wires) > len(tape.wires):
        return replace(base, dialect=Dialect(reset="swap"), can_reset=True)
    branches = around.mcm_method == "tree-traversal" or (tape.shots and around.mcm_method != "deferred")
    return replace(base, can_reset=bool(branches))


def _runs_measurements(base: Profile, around: Surroundings, tape: QuantumScript, ancillas: int) -> bool:
    """Whether one of PennyLane's own simulators can run the ancillas' ``qml.measure`` at a fair cost."""
    if tape.shots and isinstance(around.device, qml.devices.DefaultQubit) and around.mcm_method != "deferred":
        return False  # it would simulate shot by shot
    # It defers each one onto a further wire, numbered after the last that the tape uses.
    used = len(tape.wires)
    is_numbered = set(tape.wires) == set(range(used)) and base.wires == tuple(range(len(base.wires or ())))
    has_own = any(isinstance(op, qml.ops.MidMeasure) for op in tape.operations)
    return base.wires is None or (is_numbered and not has_own and len(base.wires) >= used + 2 * ancillas)
