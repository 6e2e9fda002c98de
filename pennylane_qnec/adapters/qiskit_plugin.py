"""What pennylane-qiskit's devices have in common. Each runs on a copy that is pinned, so that it rewrites nothing."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ..calibration.backend import is_aer
from ..calibration.choice import CalibrationNoise, Layout
from ..calibration.record import Label
from ..circuits.ir import Gate, Wire
from ..errors import QnecError
from ..noise.calibrated import CalibratedModel
from ..noise.choices import Noise, package_of
from ..tapes.rules.aer import AerRules
from ..tapes.rules.base import Rules
from ..tapes.writing import Dialect
from .aer_readout import with_simulated_readout
from .base import Adapter, Placement

if TYPE_CHECKING:
    from qiskit.circuit import Delay
    from qiskit_aer.noise import NoiseModel

Options = dict[str, Any]


class QiskitPlugin(Adapter, ABC):
    needs_qnode = True
    decays_while_waiting = True
    simulates_its_noise = True

    @property
    @abstractmethod
    def _transpiler(self) -> Options:
        """A copy of the device's options for Qiskit's transpiler."""

    @abstractmethod
    def _model_for(self, noise: CalibrationNoise) -> CalibratedModel:
        """It refuses options under which that model would not hold."""

    @property
    def _noise_model(self) -> NoiseModel | None:
        """The one that Aer will apply, if the backend is Aer. A fake backend keeps its own to itself."""
        return self.device.backend.options.noise_model if is_aer(self.device.backend) else None

    @property
    def noise(self) -> Noise | None:
        model = self._noise_model
        return None if model is None or model.is_ideal() else model

    @property
    def is_noiseless(self) -> bool:
        return is_aer(self.device.backend) and self.noise is None

    def rules_for(self, noise: Noise | None) -> Rules | None:
        if package_of(noise) != "qiskit_aer":
            return super().rules_for(noise)
        wires = self.wires or ()
        qubits = dict(zip(wires, self._layout(None) or range(len(wires)), strict=True))
        return AerRules(noise, qubits.__getitem__, self.device.backend.target)  # type: ignore[arg-type]

    def placement(self, noise: CalibrationNoise, gates: Sequence[Gate], wires: Sequence[Wire]) -> Placement:
        layout = self._layout(noise.layout)
        return self._placement(self._model_for(with_simulated_readout(noise, self.noise)), layout, wires)

    def how_to_run_on(self, qubits: list[Label]) -> str:
        return f"give the device wires={len(qubits)}, initial_layout={qubits}"

    def timed_dialect(self, dialect: Dialect, placement: Placement) -> Dialect:
        return replace(super().timed_dialect(dialect, placement), clock=placement.model.machine.duration)

    def _layout(self, chosen: Layout | None) -> Layout | None:
        """The qubit of each of the device's wires, from its ``initial_layout`` or else the calibration's."""
        wires, given = list(self.device.wires), self._transpiler.get("initial_layout")
        if given is not None and not isinstance(given, list | tuple | range) and not hasattr(given, "tolist"):
            raise QnecError("Give initial_layout as a list, with one qubit for each of the device's wires.")
        if chosen is None:
            chosen = {} if given is not None else range(len(wires))
        wanted = dict(chosen) if isinstance(chosen, Mapping) else dict(zip(wires, chosen, strict=False))
        layout: list[Label] = [wanted[w] for w in wires if w in wanted] if given is None else list(map(int, given))
        if len(layout) != len(wires):
            raise QnecError(
                f"The layout must name a qubit for each of the device's {len(wires)} wires: set initial_layout=."
            )
        if any(layout[wires.index(wire)] != qubit for wire, qubit in wanted.items() if wire in wires):
            raise QnecError(
                f"cal.noise(layout={chosen}) disagrees with the device's initial_layout={layout}. "
                "Leave one of them out."
            )
        return layout

    def _pinned_transpiler(self, noise: Noise | None) -> Options:
        options = self._transpiler
        if options.get("optimization_level") not in (None, 0):
            raise QnecError(
                f"With optimization_level={options['optimization_level']}, Qiskit cancels gates and gadgets, so what "
                "runs is not what was modelled. Make the device with optimization_level=0 and initial_layout=[...]."
            )
        if isinstance(noise, CalibrationNoise):
            options.pop("scheduling_method", None)  # the delays are written out already
        return options | {"optimization_level": 0}


def delay(seconds: float, dt: float | None) -> Delay:
    from qiskit.circuit import Delay

    return Delay(round(seconds / dt)) if dt else Delay(seconds, "s")
