"""The qnec.mixed device."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.devices import Device, ExecutionConfig
from pennylane.devices.modifiers import simulator_tracking, single_tape_support
from pennylane.exceptions import WireError
from pennylane.measurements import SampleMeasurement, StateMeasurement
from pennylane.tape import QuantumScript

from ..calibration.choice import CalibrationNoise
from ..circuits.ir import Ancilla, Gate, Moment, Qubit, Wire, host_of
from ..circuits.layout import resolve_layout
from ..circuits.schedule import in_layers
from ..errors import QnecError
from ..noise.calibrated import CalibratedModel, model_of
from ..noise.choices import checked_noise
from ..noise.layered import LayerNoise
from ..noise.model import Model
from ..simulation.compiler import noisy_events
from ..tapes.channels import mended
from ..tapes.reading import Reading, is_lowerable, read_gates, read_wires, standard_order, unbatch_states
from .single_circuit import NoisyCircuit, SingleCircuit
from .tasks import Pending, checked_executor, run_all
from .whole_group import GroupSum, prepare_group

_OWN_GRADIENTS = ("best", "backprop", "adjoint", "device")


@simulator_tracking
@single_tape_support
class MixedDevice(Device):
    """A density-matrix simulator that applies noise after every layer, idle wires included.

    Args:
        wires: a number, or labels. Those that a circuit leaves unused are spare for ancillas. With
            ``None``, there are as many as needed.
        noise: anything that ``qnec.mitigate`` takes as ``noise=``.
        seed: for the shots.
        executor: a ``distributed.Client`` or a PennyLane executor, to spread groups and sweeps over.

    >>> dev = qml.device("qnec.mixed", noise=qnec.amplitude_damping(0.1))
    >>> @qml.qnode(dev)
    ... def survival():
    ...     qml.X(0)
    ...     return qml.probs(wires=0)
    >>> survival().round(4)
    array([0.0952, 0.9048])
    """

    def __init__(
        self,
        wires: Any = None,
        noise: Any = None,
        seed: Any = None,
        *,
        shots: Any = None,
        executor: Any = None,
    ) -> None:
        super().__init__(wires=wires, shots=shots)
        self._noise = checked_noise(noise)
        self._executor = checked_executor(executor)
        self._rng = np.random.default_rng(seed)

    @property
    def name(self) -> str:
        return "qnec.mixed"

    @property
    def noise(self) -> Any:
        return self._noise

    @property
    def model(self) -> Model:
        """The noise that the simulator itself adds. A ``qml.NoiseModel`` is written into the tape instead."""
        if isinstance(self._noise, CalibrationNoise):
            return model_of(self._noise)
        return self._noise if isinstance(self._noise, LayerNoise) else LayerNoise()

    def supports_derivatives(
        self, execution_config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> bool:
        method = "best" if execution_config is None else execution_config.gradient_method
        return method in _OWN_GRADIENTS and not (circuit is not None and circuit.shots)

    def setup_execution_config(
        self, config: ExecutionConfig | None = None, circuit: QuantumScript | None = None
    ) -> ExecutionConfig:
        config = config or ExecutionConfig()
        if not self.supports_derivatives(config, circuit):
            return config
        # To PennyLane this is backpropagation; inside, it is the adjoint method.
        return replace(config, gradient_method="backprop", use_device_gradient=True, grad_on_execution=False)

    def preprocess_transforms(self, execution_config: ExecutionConfig | None = None) -> qml.CompilePipeline:
        pipeline = qml.CompilePipeline(unbatch_states)
        pipeline.add_transform(
            qml.devices.preprocess.validate_measurements,
            analytic_measurements=lambda measurement: isinstance(measurement, StateMeasurement | GroupSum),
            sample_measurements=lambda measurement: isinstance(measurement, SampleMeasurement | GroupSum),
            name=self.name,
        )
        if isinstance(self._noise, qml.NoiseModel):
            pipeline.add_transform(qml.transforms.remove_barrier)
            pipeline.add_transform(qml.add_noise, mended(self._noise))
        return pipeline

    def execute(self, circuits: Sequence[QuantumScript], execution_config: ExecutionConfig | None = None) -> Any:
        if self._executor is None:  # one at a time, so that no more than one program is held
            results = [run_all([self._prepare(tape)], None)[0] for tape in circuits]
        else:
            results = run_all([self._prepare(tape) for tape in circuits], self._executor)
        return tuple(_in_framework_of(tape, result) for tape, result in zip(circuits, results, strict=True))

    def _prepare(self, tape: QuantumScript) -> Pending:
        if tape.measurements and isinstance(tape.measurements[0], GroupSum):
            self._track_group(tape)
            return prepare_group(tape, self._rng)
        used, all_wires = read_wires(tape, self.wires)
        return SingleCircuit(tape, self._noisy(tape, used), all_wires).prepare(self._rng)

    def _track_group(self, tape: QuantumScript) -> None:
        """Count the group's other circuits and shots; the tape itself is counted as any other is."""
        measurement, batch = tape.measurements[0], tape.batch_size or 1
        if self.tracker.active:
            self.tracker.update(executions=(measurement.group.size - 1) * batch)
            if tape.shots and (extra := int(measurement.shots.sum()) - tape.shots.total_shots):
                self.tracker.update(shots=extra * batch)

    def _noisy(self, tape: QuantumScript, used: list[Wire]) -> NoisyCircuit:
        model = self.model
        reading = read_gates(tape, is_lowerable) if isinstance(model, CalibratedModel) else read_gates(tape)
        wires = [wire for wire in used if wire not in reading.aliases]
        if self.wires is not None and (
            unknown := [w for w in wires if w not in self.wires and not isinstance(w, Qubit)]
        ):
            raise WireError(
                f"Cannot run circuit(s) on {self.name} as they contain wires not found on the device: {unknown}"
            )
        wires = standard_order(wires)
        if isinstance(model, CalibratedModel):
            return self._calibrated(reading, wires, model)
        return NoisyCircuit(list(noisy_events(in_layers(reading.gates), wires, model)), wires, reading.aliases, model)

    def _calibrated(self, reading: Reading, wires: list[Wire], model: CalibratedModel) -> NoisyCircuit:
        named = [host_of(wire) for wire in [*wires, *reading.aliases.values()]]
        unplaced = [wire for wire in dict.fromkeys(named) if not isinstance(wire, Qubit)]
        layout = resolve_layout(self._noise.layout, unplaced, self.wires, model.machine)
        if not reading.is_scheduled:
            if reading.aliases:
                raise QnecError(
                    "This device has a calibration, and the gadgets of a layer model have no qubit for their "
                    "ancillas. Mitigate with the calibration, or pass gadget='reset'."
                )
            allowed = None if self.wires is None else list(layout.values())
            placed = model.place(reading.gates, {wire: layout[wire] for wire in wires}, allowed)
            return NoisyCircuit(
                list(noisy_events(placed.moments, placed.qubits, model)), placed.qubits, placed.ends_on, model
            )

        def on_qubit(wire: Any) -> Wire:
            if isinstance(wire, Ancilla):
                return replace(wire, host=on_qubit(wire.host))
            return Qubit(layout[wire]) if wire in layout else wire

        def moved(gate: Gate) -> Gate:
            params = tuple(on_qubit(value) if isinstance(value, Ancilla) else value for value in gate.params)
            return replace(gate, wires=tuple(map(on_qubit, gate.wires)), params=params)

        for qubit in named:
            model.machine.require_qubit(on_qubit(qubit).label, qubit)  # type: ignore[attr-defined]
        ends_on = {wire: on_qubit(reading.aliases.get(wire, wire)) for wire in [*wires, *reading.aliases]}
        qubits = [ends_on[wire] for wire in wires]
        events = noisy_events((Moment((moved(gate),)) for gate in reading.gates), qubits, model)
        return NoisyCircuit(list(events), qubits, ends_on, model)


def _in_framework_of(tape: QuantumScript, result: Any) -> Any:
    """Under backpropagation a result has the type of the parameters, even where nothing is traced."""
    interface = qml.math.get_interface(*(value for op in tape for value in getattr(op, "data", ())), 0.0)
    if interface == "numpy" or tape.shots:
        return result
    if isinstance(result, tuple):
        return tuple(_in_framework_of(tape, entry) for entry in result)
    return qml.math.asarray(result, like=interface) if isinstance(result, np.ndarray | np.generic) else result
