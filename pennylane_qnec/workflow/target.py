"""One tape, one noise model and one device, brought together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import pennylane as qml
from pennylane.operation import Channel
from pennylane.tape import QuantumScript

from ..calibration.choice import CalibrationNoise
from ..calibration.record import Label
from ..circuits import ir
from ..circuits.ancillas import AncillaRules
from ..circuits.ir import Bit, Gate, Moment, Qubit, Wire
from ..circuits.layout import resolve_layout
from ..circuits.machine import label_of
from ..circuits.schedule import in_layers
from ..errors import QnecError, warn
from ..expansion.tree import MOST_ANCILLAS
from ..hardware import stock
from ..noise.calibrated import CalibratedModel, Placed, model_of
from ..noise.layered import LayerNoise
from ..noise.model import Misread, Model
from ..tapes.channels import PennyLaneNoise, marked_for_cancelling
from ..tapes.reading import is_lowerable, read_gates, read_wires, standard_order
from ..tapes.writing import Dialect, basis_change, final_measurement, fresh_labels
from .profile import STOCK, Surroundings, kind_of, profile_of
from .settings import Settings

_LABELLED_ANCILLAS = 6  # where a noise rule may depend on an ancilla's label


@dataclass(frozen=True)
class Layout:
    """The circuit that runs for one basis.

    Attributes:
        axes: what is measured, on the circuit's own wires.
        seconds: its length, under a calibration.
    """

    moments: Sequence[Moment]
    wires: Sequence[Wire]
    axes: dict[Wire, str]
    ancillas: AncillaRules
    dialect: Dialect
    seconds: float = 0.0


class Target:
    """The circuit under a layer model, under a ``qml.NoiseModel``, or with its own channels alone."""

    model: Model

    def __init__(self, tape: QuantumScript, settings: Settings, around: Surroundings, noise: Any) -> None:
        self.settings, self.device, self._measurements = settings, around.device, tape.measurements
        ancillas = MOST_ANCILLAS if settings.order == "all" else settings.order
        self.profile = profile_of(around, tape, isinstance(noise, qml.NoiseModel), ancillas)
        on_device = self.profile.wires
        used, self.all_wires = read_wires(tape, on_device)
        self.wires = standard_order(used)
        if on_device is not None and (unknown := [wire for wire in self.wires if wire not in on_device]):
            raise qml.exceptions.WireError(f"The circuit uses wires that the device lacks: {unknown}.")
        self.gates = read_gates(
            tape, is_lowerable if isinstance(noise, CalibrationNoise) else self.profile.accepts
        ).gates
        has_channels = any(gate.name == ir.CHANNEL for gate in self.gates)
        if settings.noise is None:
            self.gates = marked_for_cancelling(self.gates)
        # Channels already in the tape are all the noise that a plain simulator has, and gadgets get none.
        is_plain = self.profile.kind == "other" and not self.profile.adds_noise and not self.profile.is_physical
        self.noisy_gadgets = not (has_channels and is_plain)
        if self.profile.kind == "qiskit.remote" and any(gate.name in (ir.MEASURE, ir.RESET) for gate in self.gates):
            raise QnecError("qiskit.remote cannot measure or reset in mid-circuit. Use the qnec.ibm device.")
        self._set_up(noise)

    def _set_up(self, noise: Any) -> None:
        if self.profile.kind == "qnec.ibm":
            raise QnecError("qnec.ibm runs native, timed circuits, so its noise= must be a calibration, or left out.")
        profile, choice = self.profile, self.settings.gadget
        spare = None if profile.wires is None else tuple(wire for wire in profile.wires if wire not in self.wires)
        if isinstance(noise, qml.NoiseModel):
            if noise.meas_map and choice == "ancilla":
                raise QnecError("A NoiseModel with readout rules would treat ancillas otherwise. Use gadget='reset'.")
            self.model, choice = PennyLaneNoise(noise), "reset" if noise.meas_map else choice
            self._moments = self.model.arrange(self.gates, 0)
            spare = tuple(islice(fresh_labels(self.wires), _LABELLED_ANCILLAS)) if spare is None else spare
            counts_layers = False
        else:
            self.model = noise or LayerNoise()
            self._moments = in_layers(self.gates)
            self.model.require_some_wire(self.wires, sum(bool(moment.pause) for moment in self._moments))
            counts_layers = self.model.counts_layers or profile.reuses_ancillas
        self._rules = self._ancilla_rules(spare, None, choice)
        self._dialect = replace(
            profile.dialect,
            barriers=profile.dialect.barriers if counts_layers else None,
            reserved=profile.wires or (),
        )
        if getattr(noise, "meas_map", None):  # its rules know a measurement by its exact class
            self._dialect = replace(self._dialect, probs=qml.measurements.ProbabilityMP)
        if profile.dialect.reset == "swap" and spare:
            self._dialect = replace(self._dialect, reset_onto=spare[::-1])

    def _ancilla_rules(self, spare: tuple[Wire, ...] | None, neighbours: Any, choice: Any) -> AncillaRules:
        profile = self.profile
        # Where ancillas are unlimited, every gadget gets a fresh one, which is as good as reuse.
        reusable = profile.reuses_ancillas or spare is None
        return AncillaRules(choice, spare, neighbours, profile.can_reset, reusable, profile.read, self._advice)

    def _advice(self, wire: Wire) -> str:
        return "Or give the device one more wire than the circuit uses, for each order."

    def misread(self, wire: Wire) -> Misread:
        """For a wire or a recorded bit of a laid-out circuit."""
        return self.model.misread(wire)

    def lay_out(self, axes: Mapping[Wire, str]) -> Layout:
        moments = self._moments
        if isinstance(self.model, PennyLaneNoise):
            moments = moments + self.model.before_measuring(final_measurement(axes, self._dialect.probs))
            if not self.model.touches(self._measurements):
                raise QnecError(
                    "The NoiseModel touches no wire: none of its rules adds noise to this circuit's gates, "
                    f"which are {sorted({gate.name for gate in self.gates})} on wires {self.wires}."
                )
        return Layout(moments, self.wires, dict(axes), self._rules, self._dialect)


class CalibratedTarget(Target):
    """The circuit on a calibrated device's qubits."""

    model: CalibratedModel

    def _set_up(self, noise: CalibrationNoise) -> None:
        kind, given = self.profile.kind, noise.layout
        self._allowed: list[Label] | None = None
        self._placed: Placed | None = None
        self._bit_wires: dict[Wire, Wire] = {}
        if kind == "qnec.ibm":
            self.model = self.device.model_for(noise)
            self._layout = self.device.layout_for(self.gates, self.wires, self.model, given)
            return
        if kind in STOCK:
            self.model, given = stock.model_for(self.device, noise), stock.layout_of(self.device, given)
        else:
            self.model = model_of(noise)
            if given is None and kind == "qnec.mixed" and isinstance(self.device.noise, CalibrationNoise):
                given = self.device.noise.layout
        self._layout = resolve_layout(given, self.wires, self.profile.wires, self.model.machine)
        if self.profile.wires is not None:
            self._layout = {wire: self._layout[wire] for wire in self.profile.wires if wire in self._layout}
            self._allowed = list(self._layout.values())
        if kind == "qiskit.aer":
            stock.require_simulated_qubits(self.device, self._layout)

    def _advice(self, wire: Wire) -> str:
        used = [self._layout[own] for own in self.wires]
        free = [qubit for qubit in self.model.machine.neighbours(label_of(wire)) if qubit not in used]
        if self._allowed is None or not (more := [qubit for qubit in free if qubit not in self._allowed]):
            return "The qubit has no free neighbour: choose other qubits, or use qnec.ibm, which can reset."
        layout = [*self._allowed, more[0]]
        return f"To put an ancilla next to it, give the device wires={len(layout)}, initial_layout={layout}."

    def misread(self, wire: Wire) -> Misread:
        qubit = self._bit_wires.get(wire, wire)
        self.model.require_readable(qubit)
        return self.model.misread(qubit)

    def lay_out(self, axes: Mapping[Wire, str]) -> Layout:
        turns: list[Gate] = []
        if self.profile.is_physical:
            turns = read_gates(QuantumScript(basis_change(axes)), is_lowerable).gates
            axes = dict.fromkeys(axes, "Z")
        placed = self._place(turns)
        on_qubits = {wire if isinstance(wire, Bit) else placed.ends_on[wire]: letter for wire, letter in axes.items()}
        machine = self.model.machine
        candidates = map(Qubit, machine.working_qubits if self._allowed is None else self._allowed)
        spare = tuple(
            qubit
            for qubit in candidates
            if qubit not in placed.qubits and qubit.label in machine.graph and self.model.can_read(qubit)
        )

        def neighbours(wire: Wire) -> list[Wire]:
            return list(map(Qubit, machine.neighbours(label_of(wire))))

        rules = self._ancilla_rules(spare, neighbours, self.settings.gadget)
        return Layout(placed.moments, placed.qubits, on_qubits, rules, self._timed_dialect(), placed.seconds)

    def _place(self, turns: list[Gate]) -> Placed:
        if not turns and self._placed:
            return self._placed
        placed = self.model.place(self.gates + turns, {wire: self._layout[wire] for wire in self.wires}, self._allowed)
        self._placed = self._placed if turns else placed
        gates = [gate for moment in placed.moments for gate in moment.gates]
        self._bit_wires = {gate.writes: gate.wires[0] for gate in gates if gate.writes}
        steering = {bit for gate in gates if gate.condition for bit in gate.condition.bits}
        if any(any(self.model.misread(self._bit_wires[bit])) for bit in steering):
            warn("A misread mid-circuit outcome takes the wrong branch of qml.cond. That error is not cancelled.")
        if self.profile.kind == "other" and self.profile.adds_noise and _waits_after_a_gate(gates):
            warn(
                "A calibration cancels the decay of waiting qubits, and noise added gate by gate has none, unless a "
                "rule matches qnec.Delay. Pass the NoiseModel itself as noise=, or simulate with qnec.mixed."
            )
        return placed

    def _timed_dialect(self) -> Dialect:
        dialect, kind = self.profile.dialect, self.profile.kind
        labels: dict[Wire, Wire] = {}
        if kind not in ("qnec.mixed", "qnec.ibm"):
            labels = {Qubit(qubit): dialect.labels.get(wire, wire) for wire, qubit in self._layout.items()}
        return replace(
            dialect,
            scheduled=True,
            clock=self.model.machine.duration if kind in ("qnec.ibm", *STOCK) else None,
            labels=labels,
            reserved=[*labels.values(), Qubit(0)],
        )


def _waits_after_a_gate(gates: Sequence[Gate]) -> bool:
    started: set[Wire] = set()
    for gate in gates:
        if gate.name not in ir.INERT:
            started.update(gate.wires)
        elif gate.name == ir.DELAY and gate.wires[0] in started:
            return True
    return False


def target_for(tape: QuantumScript, settings: Settings, around: Surroundings) -> Target:
    noise = settings.noise if settings.noise is not None else _noise_around(around)
    if noise is None and not any(isinstance(op, Channel) for op in tape.operations):
        raise QnecError(
            "There is no noise model to mitigate. Pass noise=, such as qnec.amplitude_damping(0.01) or a "
            "Calibration, or run on a qnec device that has its own."
        )
    return (CalibratedTarget if isinstance(noise, CalibrationNoise) else Target)(tape, settings, around, noise)


def _noise_around(around: Surroundings) -> Any:
    """The device's own noise, or that of a ``qml.add_noise`` on the QNode."""
    found = [around.device.noise] if kind_of(around.device) in ("qnec.mixed", "qnec.ibm") else []
    for transform in around.later:
        if transform.tape_transform is qml.add_noise.tape_transform:
            found.append(transform.kwargs["noise_model"] if "noise_model" in transform.kwargs else transform.args[0])
    found = [noise for noise in found if noise is not None]
    if len(found) > 1:
        raise QnecError("Noise is added in more than one place. Say with noise= what is to be cancelled.")
    return found[0] if found else None
