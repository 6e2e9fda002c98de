"""Qiskit's BackendProperties, as a dict."""

from collections.abc import Mapping
from typing import Any

from ...errors import CalibrationError
from ..record import GateData, GateKey, Label, QubitData, Record
from .values import FREQUENCY_UNITS, TIME_UNITS, field, moment, number, plain, quantity

FORMAT = "BackendProperties file"


def recognises(data: Mapping[str, Any]) -> bool:
    return isinstance(field(data, "qubits"), list) and field(data, "gates") is not None


class _Parameters:
    """A list of name, unit and value entries."""

    def __init__(self, entries: list[Mapping[str, Any]], owner: str) -> None:
        self._entries = {plain(field(entry, "name")): entry for entry in entries}
        self._owner = owner

    def number(self, name: str) -> float | None:
        return number(self._value(name), f"{name} of {self._owner}")

    def quantity(self, name: str, units: Mapping[str, int] = TIME_UNITS) -> float | None:
        unit = field(self._entries.get(name), "unit")
        return quantity(self._value(name), unit, f"{name} of {self._owner}", units)

    def operational(self) -> bool:
        return self._value("operational") not in (0, False)

    def _value(self, name: str) -> Any:
        return field(self._entries.get(name), "value")


def read(data: Mapping[str, Any]) -> Record:
    if not recognises(data):
        raise CalibrationError("BackendProperties need a list of 'qubits' and a list of 'gates'.")
    qubits: dict[Label, QubitData] = {}
    gates: dict[GateKey, GateData] = {}
    for index, entries in enumerate(field(data, "qubits")):
        given = _Parameters(entries, f"qubit {index}")
        qubits[index] = QubitData(
            t1=given.quantity("t1"),
            t2=given.quantity("t2"),
            frequency=given.quantity("frequency", FREQUENCY_UNITS),
            readout_error=given.number("readout_error"),
            prob_meas1_prep0=given.number("prob_meas1_prep0"),
            prob_meas0_prep1=given.number("prob_meas0_prep1"),
            operational=given.operational(),
        )
        if length := given.quantity("readout_length"):
            gates["measure", (index,)] = GateData(length)
    for entry in field(data, "gates"):
        name, on = plain(field(entry, "gate")), tuple(field(entry, "qubits"))
        given = _Parameters(field(entry, "parameters"), f"gate {name} on {on}")
        error = given.number("gate_error") if given.operational() else 1.0
        gates[name, on] = GateData(given.quantity("gate_length"), error and min(error, 1.0))
    name = field(data, "backend_name")
    when = moment(field(data, "last_update_date"))
    return Record(qubits, gates, name and str(name), "ibm", when, "Qiskit's BackendProperties.")
