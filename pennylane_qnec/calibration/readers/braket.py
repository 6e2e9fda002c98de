"""Amazon Braket's device properties, for IQM, Rigetti and IonQ."""

from collections.abc import Mapping
from typing import Any

from ...errors import CalibrationError
from ..record import ENTANGLERS, GateData, GateKey, Label, QubitData, Record, gate_name
from . import ionq
from .values import field, infidelity, label, moment, number, numbered_qubits, quantity

FORMAT = "Braket device properties file"
_Parts = tuple[dict[Label, QubitData], dict[GateKey, GateData]]
_PULSES = {"iqm": ("prx",), "rigetti": ("rx",), "ionq": ("gpi", "gpi2"), "generic": ("rx",)}
# Circuits drive many qubits at once, so the simultaneous figure is the relevant one.
_GATE_BENCHMARKS = ("SIMULTANEOUS_RANDOMIZED_BENCHMARKING", "RANDOMIZED_BENCHMARKING")


def recognises(data: Mapping[str, Any]) -> bool:
    return any(field(data, key) for key in ("braketSchemaHeader", "standardized", "oneQubitProperties"))


def read(data: Mapping[str, Any]) -> Record:
    headers = str([field(data, *path, "braketSchemaHeader", "name") for path in ((), ("provider",))])
    vendor = next((name for name in _PULSES if name in headers.lower()), "generic")
    native = [gate_name(name) for name in field(data, "paradigm", "nativeGateSet") or ()]
    entangler = next((name for name in ENTANGLERS if name in native), "ms" if vendor == "ionq" else "cz")
    standard, provider = field(data, "standardized") or data, field(data, "provider")
    count = field(data, "paradigm", "qubitCount")
    if field(standard, "oneQubitProperties"):
        qubits, gates = _by_qubit(standard, _PULSES[vendor])
    elif field(provider, "timing"):
        qubits, gates = ionq.device_wide(provider, count, entangler)
    elif field(standard, "T1"):
        qubits, gates = _device_wide(standard, count, _PULSES[vendor], entangler)
    elif field(provider, "specs", "1Q") or field(provider, "properties", "one_qubit"):
        qubits, gates = _from_provider(field(provider, "specs") or field(provider, "properties"), vendor)
    else:
        raise CalibrationError("these Braket properties hold no T1 or T2. Are they a simulator's?")
    name = field(provider, "specs", "name")
    when = moment(field(standard, "updatedAt") or field(data, "service", "updatedAt"))
    return Record(qubits, gates, name and str(name), vendor, when, "Amazon Braket's device properties.")


def _time(entry: Mapping[str, Any] | None, what: str, key: str = "value") -> float | None:
    return quantity(field(entry, key), field(entry, "unit"), what)


def _pair(key: str) -> tuple[Label, Label]:
    first, second = key.split("-")
    return label(first), label(second)


def _by_qubit(standard: Mapping[str, Any], pulses: tuple[str, ...]) -> _Parts:
    qubits: dict[Label, QubitData] = {}
    gates: dict[GateKey, GateData] = {}
    for key, entry in field(standard, "oneQubitProperties").items():
        figures = {
            field(item, "fidelityType", "name").upper(): field(item, "fidelity")
            for item in field(entry, "oneQubitFidelity") or ()
        }
        qubits[label(key)] = QubitData(
            t1=_time(field(entry, "T1"), f"T1 of qubit {key}"),
            t2=_time(field(entry, "T2"), f"T2 of qubit {key}"),
            t1_stderr=_time(field(entry, "T1"), f"T1's error on qubit {key}", "standardError"),
            t2_stderr=_time(field(entry, "T2"), f"T2's error on qubit {key}", "standardError"),
            readout_error=infidelity(figures.get("READOUT"), f"the readout fidelity of qubit {key}"),
            # These two are errors, although Braket files them under "fidelity".
            prob_meas1_prep0=number(figures.get("READOUT_ERROR_0_TO_1"), f"readout of qubit {key}"),
            prob_meas0_prep1=number(figures.get("READOUT_ERROR_1_TO_0"), f"readout of qubit {key}"),
        )
        fidelity = next((figures[name] for name in _GATE_BENCHMARKS if name in figures), None)
        for pulse in pulses:
            gates[pulse, (label(key),)] = GateData(error=infidelity(fidelity, f"qubit {key}'s gate fidelity"))
    for key, entry in (field(standard, "twoQubitProperties") or {}).items():
        for item in field(entry, "twoQubitGateFidelity") or ():
            name, direction = gate_name(field(item, "gateName")), field(item, "direction")
            pair = _pair(f"{direction['control']}-{direction['target']}" if direction else key)
            if name in ENTANGLERS:
                gates[name, pair] = GateData(error=infidelity(field(item, "fidelity"), f"{name} on {key}"))
    return _with_unlisted(qubits, gates)


def _from_provider(specs: Mapping[str, Any], vendor: str) -> _Parts:
    """The vendor's own section, in seconds, which is all that older files have."""
    qubits: dict[Label, QubitData] = {}
    gates: dict[GateKey, GateData] = {}
    for key, entry in (field(specs, "1Q") or field(specs, "one_qubit")).items():
        qubits[label(key)] = QubitData(
            t1=number(field(entry, "T1"), f"T1 of qubit {key}"),
            t2=number(field(entry, "T2"), f"T2 of qubit {key}"),
            readout_error=infidelity(field(entry, "fRO"), f"fRO of qubit {key}"),
            prob_meas1_prep0=number(field(entry, "readout_error_0_to_1"), f"readout of qubit {key}"),
            prob_meas0_prep1=number(field(entry, "readout_error_1_to_0"), f"readout of qubit {key}"),
        )
        fidelity = field(entry, "f1Q_simultaneous_RB") or field(entry, "f1QRB")
        gates[_PULSES[vendor][0], (label(key),)] = GateData(error=infidelity(fidelity, f"f1Q of qubit {key}"))
    for key, entry in (field(specs, "2Q") or field(specs, "two_qubit") or {}).items():
        for name in ENTANGLERS:
            if (fidelity := field(entry, f"f{name}")) is not None:
                gates[name, _pair(key)] = GateData(error=infidelity(fidelity, f"{name} on {key}"))
    return _with_unlisted(qubits, gates)


def _with_unlisted(qubits: dict[Label, QubitData], gates: dict[GateKey, GateData]) -> _Parts:
    """A qubit that only an edge mentions exists, but is dead."""
    return {qubit: QubitData() for _, on in gates for qubit in on} | qubits, gates


def _device_wide(standard: Mapping[str, Any], count: Any, pulses: tuple[str, ...], entangler: str) -> _Parts:
    labels = numbered_qubits(count, "paradigm.qubitCount")

    def seconds(key: str) -> float | None:
        return _time(field(standard, key), key)

    def error(key: str) -> float | None:
        return infidelity(field((field(standard, key) or [None])[0], "fidelity"), key)

    pulse = GateData(seconds("singleQubitGateDuration"), error("singleQubitFidelity"))
    gates: dict[GateKey, GateData] = {
        **{(name, ()): pulse for name in pulses},
        (entangler, ()): GateData(seconds("twoQubitGateDuration"), error("twoQubitGateFidelity")),
        ("measure", ()): GateData(seconds("readoutDuration")),
        ("reset", ()): GateData(seconds("activeResetDuration")),
    }
    qubit = QubitData(seconds("T1"), seconds("T2"), readout_error=error("readoutFidelity"))
    return dict.fromkeys(labels, qubit), gates
