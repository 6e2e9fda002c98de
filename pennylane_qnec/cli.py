"""The ``qnec`` command: show, convert and store calibrations."""

import argparse
import sys
from collections import defaultdict
from collections.abc import Sequence
from typing import Any

from .calibration.api import Calibration
from .calibration.record import ENTANGLERS, Label
from .circuits.machine import Machine
from .errors import QnecError, suggestion
from .results.table import as_text


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    try:
        if options.command == "store":
            calibration = Calibration.from_backend(_backend(options.backend))
        else:
            calibration = Calibration.load(options.source, durations=dict(options.duration), at=options.at)
        if options.command == "show":
            print(_describe(calibration))
        else:
            calibration.save(options.output)
            print(f"Stored {calibration!r} in {options.output}")
    except QnecError as error:
        print(f"qnec: {error}", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as under `qnec show | head`
        sys.stderr.close()
    return 0


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="qnec", description="Show, convert and store device calibrations.")
    commands = parser.add_subparsers(dest="command", required=True)
    show = commands.add_parser("show", help="print a calibration as a table")
    convert = commands.add_parser("convert", help="write a calibration as qnec's JSON")
    store = commands.add_parser("store", help="write a backend's current calibration as qnec's JSON")
    for command in (show, convert):
        command.add_argument("source", help="a file, a bundled name, or a folder together with --at")
        command.add_argument("--at", help="pick the folder's calibration nearest this time, as 2026-01-31T12:00Z")
        command.add_argument(
            "--duration",
            type=_duration,
            action="append",
            default=[],
            metavar="GATE=SECONDS",
            help="one that the file lacks",
        )
    store.add_argument("backend", help="an IBM backend of your saved account, or a fake one such as fake_perth")
    for command in (convert, store):
        command.add_argument("output", help="the JSON file to write")
    return parser


def _duration(text: str) -> tuple[str, float]:
    gate, _, seconds = text.partition("=")
    try:
        return gate, float(seconds)
    except ValueError:
        raise argparse.ArgumentTypeError(f"expected a gate and seconds, as in sx=35.6e-9; got {text!r}") from None


def _backend(name: str) -> Any:
    from qiskit.exceptions import QiskitError
    from qiskit_ibm_runtime import QiskitRuntimeService, fake_provider
    from qiskit_ibm_runtime.accounts.exceptions import AccountsError

    if name.startswith("fake_"):
        fakes = {kind.backend_name: kind for kind in vars(fake_provider).values() if hasattr(kind, "backend_name")}
        if name not in fakes:
            raise QnecError(f"There is no fake backend called {name!r}.{suggestion(name, filter(None, fakes))}")
        return fakes[name]()
    try:
        return QiskitRuntimeService().backend(name)
    except (AccountsError, QiskitError) as error:
        raise QnecError(
            f"Could not reach {name} ({type(error).__name__}). Check its name, and save your account first, with "
            "QiskitRuntimeService.save_account."
        ) from None


def _describe(calibration: Calibration) -> str:
    def cell(value: float | None, factor: float = 1) -> str:
        return "-" if value is None else f"{value * factor:.6g}"

    machine = Machine(calibration)
    qubits = [["qubit", "T1 (us)", "T2 (us)", "P(1|0)", "P(0|1)", "state"]]
    for qubit, data in calibration.qubit_data.items():
        state = "ok" if machine.qubit_works(qubit) else "dead"
        if state == "ok" and calibration.t2[qubit] > 2 * calibration.t1[qubit]:
            state = "T2 > 2 T1"
        misread = data.misread if any(data.misread) else (None, None)
        qubits.append([str(qubit), cell(data.t1, 1e6), cell(data.t2, 1e6), *map(cell, misread), state])
    gates = [["gate", "qubits", "duration (ns)", "error"]]
    by_name: dict[str, list[tuple[Label, ...]]] = defaultdict(list)
    for name, on in calibration.gate_data:
        by_name[name].append(on)
    for name in sorted(by_name, key=lambda name: (name in ENTANGLERS, name)):
        for on in by_name[name] if name != "rz" else ():
            data_of = calibration.gate_data[name, on]
            gates.append([name, ", ".join(map(str, on)) or "all", cell(data_of.duration, 1e9), cell(data_of.error)])
    tables = [as_text(rows) for rows in (qubits, gates) if len(rows) > 1]
    return "\n\n".join([f"{repr(calibration)[1:-1]}\n{calibration.source or ''}", *tables])
