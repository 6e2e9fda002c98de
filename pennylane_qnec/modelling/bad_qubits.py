"""Leaving qubits and links that learning has shown to be far worse than published."""

from collections.abc import Mapping
from dataclasses import replace
from functools import lru_cache
from itertools import product

import numpy as np

from ..calibration.record import ENTANGLERS
from ..circuits.compiled import Compiled
from ..circuits.machine import Machine, label_of
from ..compilation.routed import moved
from ..compilation.scoring import ErrorRates
from ..learning.outliers import Place
from .placed import PlacedCircuit

_WORST_ERROR = 0.4
# Avoiding this infidelity saves about 2% of each later call's shots. Ten calls repay the probes of a new start.
_LEAST_GAIN = 0.008
_NAMES = {"gate": "The gate on qubits", "readout": "The readout of qubit", "idle": "The decay of qubit"}


def compiled_around(circuit: PlacedCircuit, level: int, places: Mapping[Place, float]) -> tuple[Compiled, str]:
    """The circuit without ancillas, and a sentence on the bad places that it has left, if it has left any."""
    usual = circuit.compile(level, ancillas=False)
    if not places:
        return usual, ""
    # Whole powers of two keep the compiler's cache, and the layout, from changing with every call.
    rounded = frozenset((place, 2.0 ** round(np.log2(factor))) for place, factor in places.items())
    machine = _revised(circuit.model.machine, rounded)
    other = circuit.compile(level, ancillas=False, judge=machine)
    if _infidelity(usual, circuit, machine) - _infidelity(other, circuit, machine) < _LEAST_GAIN:
        return circuit.compile(level, ancillas=False), ""
    kind, qubits = worst = max(places, key=places.__getitem__)
    return other, (
        f"{_NAMES[kind]} {' and '.join(map(str, qubits))} seems about {places[worst]:.0f} times worse than expected, "
        f"so the circuit has moved to qubits {[label_of(qubit) for qubit in other.qubits]}. To stay, give a layout."
    )


@lru_cache(maxsize=8)
def _revised(machine: Machine, factors: frozenset[tuple[Place, float]]) -> Machine:
    """The machine as it would be if its calibration had published these factors."""
    record = machine.calibration
    qubits, gates = dict(record.qubit_data), dict(record.gate_data)
    for (kind, on), factor in factors:
        data = qubits[on[0]]
        if kind == "idle":
            qubits[on[0]] = replace(data, t1=record.t1[on[0]] / factor, t2=record.t2[on[0]] / factor)
        elif kind == "readout":
            wrong = min(factor * machine.readout_error(on[0]), _WORST_ERROR)
            qubits[on[0]] = replace(data, readout_error=wrong, prob_meas1_prep0=wrong, prob_meas0_prep1=wrong)
        else:
            for name, where in product(ENTANGLERS, (on, on[::-1])):
                if (gate := record.gate(name, where)) and gate.error and gate.error < _WORST_ERROR:
                    gates[name, where] = replace(gate, error=min(factor * gate.error, _WORST_ERROR))
    revised = Machine(replace(record, qubit_data=qubits, gate_data=gates), machine.grid)
    revised.can_reset, revised.sends_waits = machine.can_reset, machine.sends_waits
    return revised


def _infidelity(compiled: Compiled, circuit: PlacedCircuit, machine: Machine) -> float:
    """As the compiler would score this layout on this machine."""
    position = {qubit: index for index, qubit in enumerate(compiled.qubits)}
    rates = ErrorRates(machine, list(map(label_of, position)))
    measured = [position[qubit] for wire, qubit in compiled.ends_on.items() if wire in circuit.measured]
    usage = rates.usage(moved(compiled.gates, position), len(position), measured)
    return float(rates.errors(usage, np.arange(len(position))[None], ancillas=False, needed=0).total[0])
