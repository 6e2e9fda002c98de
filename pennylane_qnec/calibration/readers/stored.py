"""Our own versioned JSON."""

import json
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

from ...errors import CalibrationError
from ..record import VENDORS, GateData, Label, QubitData, Record
from .values import moment

FORMAT = "pennylane-qnec calibration"
VERSION = 1


def recognises(data: Mapping[str, Any]) -> bool:
    return data.get("format") == FORMAT


def write(record: Record) -> str:
    header = {
        "format": FORMAT,
        "version": VERSION,
        "name": record.name,
        "vendor": record.vendor,
        "timestamp": record.timestamp and record.timestamp.isoformat(),
        "source": record.source,
    }
    lists = {
        "qubits": [{"qubit": qubit, **_given(data)} for qubit, data in record.qubit_data.items()],
        "gates": [{"gate": name, "qubits": on, **_given(data)} for (name, on), data in record.gate_data.items()],
    }
    # One entry a line, so that two days' files can be compared with diff.
    lines = [f' "{key}": {json.dumps(value)}' for key, value in header.items()]
    for key, entries in lists.items():
        lines.append(f' "{key}": [' + ",".join(f"\n  {json.dumps(entry)}" for entry in entries) + "\n ]")
    return "{\n" + ",\n".join(lines) + "\n}\n"


def _given(data: QubitData | GateData) -> dict[str, Any]:
    return {name: value for name, value in asdict(data).items() if value is not None}


def read(data: Mapping[str, Any]) -> Record:
    if data["version"] != VERSION:
        raise CalibrationError(
            f"its format version is {data['version']!r}, and this release reads version {VERSION}. "
            "Upgrade pennylane-qnec."
        )
    if data["vendor"] not in VENDORS:
        raise CalibrationError(f"its vendor is {data['vendor']!r}. Use one of {', '.join(VENDORS)}.")
    qubits = {_label(entry["qubit"]): _entry(QubitData, entry, "qubit") for entry in data["qubits"]}
    gates = {
        (str(entry["gate"]), tuple(map(_label, entry["qubits"]))): _entry(GateData, entry, "gate", "qubits")
        for entry in data["gates"]
    }
    if len(qubits) != len(data["qubits"]) or len(gates) != len(data["gates"]):
        raise CalibrationError("it lists a qubit or a gate twice. Keep one entry for each.")
    name, source = (None if data[key] is None else str(data[key]) for key in ("name", "source"))
    return Record(qubits, gates, name, data["vendor"], moment(data["timestamp"]), source)


def _label(value: Any) -> Label:
    if isinstance(value, bool) or not isinstance(value, int | str):
        raise CalibrationError(f"a qubit's label is a whole number or text, not {value!r}.")
    return value


def _entry(kind: Any, entry: Mapping[str, Any], *keys: str) -> Any:
    try:
        return kind(**{name: value for name, value in entry.items() if name not in keys})
    except CalibrationError as error:
        raise CalibrationError(f"{' '.join(f'{key} {entry[key]}' for key in keys)}: {error}") from None
