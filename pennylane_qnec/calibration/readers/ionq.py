"""IonQ's characterisation JSON: one set of values for the whole trap, in seconds."""

from collections.abc import Mapping
from typing import Any

from ...errors import CalibrationError
from ..record import GateData, GateKey, Label, QubitData, Record
from .values import field, infidelity, moment, number, numbered_qubits

FORMAT = "IonQ characterisation"


def recognises(data: Mapping[str, Any]) -> bool:
    return field(data, "timing") is not None or field(data, "characterizations") is not None


def read(data: Mapping[str, Any]) -> Record:
    if (listed := field(data, "characterizations")) is not None:
        if len(listed) != 1:
            raise CalibrationError(f"it holds {len(listed)} characterisations. Save each in its own file.")
        data = listed[0]
    name = field(data, "backend")
    entangler = "zz" if "forte" in str(name).lower() else "ms"
    qubits, gates = device_wide(data, field(data, "qubits"), entangler)
    return Record(qubits, gates, name and str(name), "ionq", moment(field(data, "date")), f"{FORMAT}.")


def device_wide(
    data: Mapping[str, Any], count: Any, entangler: str
) -> tuple[dict[Label, QubitData], dict[GateKey, GateData]]:
    """Qubits and gates from IonQ's ``timing`` and ``fidelity``, which Braket passes on unchanged."""
    labels = numbered_qubits(count, "its count of qubits")

    def seconds(name: str) -> float | None:
        return number(field(data, "timing", name), f"timing.{name}")

    def error(name: str) -> float | None:
        given = field(data, "fidelity", name, "mean") or field(data, "fidelity", name, "median")
        return infidelity(given, f"fidelity.{name}")

    qubit = QubitData(seconds("t1"), seconds("t2"), readout_error=error("spam"))
    pulse = GateData(seconds("1q"), error("1q"))
    gates: dict[GateKey, GateData] = {
        ("gpi", ()): pulse,
        ("gpi2", ()): pulse,
        (entangler, ()): GateData(seconds("2q"), error("2q")),
        ("measure", ()): GateData(seconds("readout")),
        ("reset", ()): GateData(seconds("reset")),
    }
    return dict.fromkeys(labels, qubit), gates
