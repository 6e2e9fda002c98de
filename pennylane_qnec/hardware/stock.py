"""Making pennylane-qiskit's own devices run a circuit exactly as it was modelled.

This is the one place that uses that plugin's private attributes. Qiskit is imported only when needed.
"""

import copy
from collections.abc import Mapping
from typing import Any

import pennylane as qml

from ..calibration.choice import CalibrationNoise, Layout
from ..errors import QnecError
from ..noise.calibrated import CalibratedModel
from ..tapes.operations import StockBarrier
from .matching import model_on

_HARMLESS = frozenset({"initial_layout", "optimization_level", "seed_transpiler", "scheduling_method", "num_processes"})
_ESTIMATOR_OPTIONS = frozenset({"resilience_level", "resilience", "default_precision", "seed_estimator"})


def options_of(device: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """A remote device's options for the transpiler, and those for Runtime's Sampler."""
    runtime = {name: value for name, value in device._kwargs.items() if name not in _ESTIMATOR_OPTIONS}
    return dict(device._transpile_args), runtime


def refuse_added_gates(runtime: Mapping[str, Any]) -> None:
    for option, switch in (
        ("dynamical_decoupling", "enable"),
        ("twirling", "enable_gates"),
        ("twirling", "enable_measure"),
    ):
        given = runtime.get(option, {})
        if (given.get(switch) if isinstance(given, Mapping) else getattr(given, switch, None)) is True:
            raise QnecError(f"The option {option} adds gates whose noise is not modelled. Leave it out.")


def model_for(device: Any, noise: CalibrationNoise) -> CalibratedModel:
    transpiler, runtime = options_of(device)
    _require_plain_transpiler(transpiler)
    refuse_added_gates(runtime)
    if extra := sorted(set(transpiler) - _HARMLESS):
        raise QnecError(
            f"The device's {extra[0]}= could change the circuit whose noise was modelled. Make the device "
            "with initial_layout=[...] and optimization_level=0 alone."
        )
    return model_on(device.backend, noise)


def layout_of(device: Any, chosen: Layout | None) -> list[Any]:
    """The qubit of each of the device's wires."""
    wires = list(device.wires)
    given = options_of(device)[0].get("initial_layout")
    if given is not None and not isinstance(given, list | tuple | range) and not hasattr(given, "tolist"):
        raise QnecError("Give initial_layout as a list, with one qubit for each of the device's wires.")
    wanted = (
        dict(chosen)
        if isinstance(chosen, Mapping)
        else dict(zip(wires, () if chosen is None else chosen, strict=False))
    )
    if given is None and chosen is None:
        return list(range(len(wires)))
    layout = [wanted.get(wire) for wire in wires] if given is None else [int(qubit) for qubit in given]
    if len(layout) != len(wires) or None in layout:
        raise QnecError(
            f"The layout must name a qubit for each of the device's {len(wires)} wires: set initial_layout=."
        )
    if any(layout[wires.index(wire)] != qubit for wire, qubit in wanted.items() if wire in wires):
        raise QnecError(
            f"cal.noise(layout={chosen}) disagrees with the device's initial_layout={layout}. Leave one of them out."
        )
    return layout


def _require_plain_transpiler(options: Mapping[str, Any]) -> None:
    if options.get("optimization_level") not in (None, 0):
        raise QnecError(
            f"With optimization_level={options['optimization_level']}, Qiskit cancels gates and gadgets, so what "
            "runs is not what was modelled. Make the device with optimization_level=0 and initial_layout=[...]."
        )


def pinned(device: Any, noise: Any) -> Any:
    """A copy of a Qiskit device that will not rewrite circuits. It shares the tracker and the session."""
    if hasattr(getattr(device, "target_device", None), "transpile_args"):  # qiskit.aer and its kin
        _require_plain_transpiler(device.target_device.transpile_args)
        inner = copy.copy(device.target_device)
        inner.transpile_args = {**inner.transpile_args, "optimization_level": 0}
        return qml.devices.LegacyDeviceFacade(inner)
    if not hasattr(device, "_transpile_args"):
        return device
    transpiler, runtime = options_of(device)
    _require_plain_transpiler(transpiler)
    is_timed = isinstance(noise, CalibrationNoise)
    transpiler |= {
        "optimization_level": 0,
        "initial_layout": layout_of(device, noise.layout if is_timed else None),
    }
    if is_timed:
        transpiler.pop("scheduling_method", None)  # the delays are written out already
    result = copy.copy(device)
    result._transpile_args, result._kwargs = transpiler, runtime
    # The plugin takes a wire's label for its position, so our tapes use positions.
    result._wires = qml.wires.Wires(range(len(device.wires)))
    transpile = type(device).compile_circuits

    def compile_circuits(circuits: list[Any]) -> list[Any]:
        return transpile(result, [_with_delays(circuit, device.backend.target.dt) for circuit in circuits])

    result.compile_circuits = compile_circuits
    return result


def _with_delays(circuit: Any, dt: float | None) -> Any:
    from qiskit.circuit import Delay

    for index, instruction in enumerate(circuit.data):
        label = instruction.name == "barrier" and instruction.operation.label
        if label and label.startswith(StockBarrier.DELAY_LABEL):
            seconds = float(label.removeprefix(StockBarrier.DELAY_LABEL))
            delay = Delay(round(seconds / dt)) if dt else Delay(seconds, "s")
            circuit.data[index] = instruction.replace(operation=delay)
    return circuit
