"""Finding a calibration file, recognising its format and handing it to the right reader."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from datetime import UTC, datetime
from importlib import resources
from pathlib import Path
from typing import Any

from ..errors import CalibrationError, suggestion, warn
from .readers import braket, ionq, properties, stored, table
from .readers.text import MAX_BYTES, decode, parse_structure
from .readers.values import moment
from .record import Record

_STRUCTURED_READERS = (stored, properties, braket, ionq)
_STRUCTURE_START = re.compile(r"""^[ \t]*(\{|\[\s*[{\[]|"\s*\{)""", re.MULTILINE)
_TITLE_CHARACTERS = 2000
_NAME_IN_FILENAME = re.compile(r"(ibmq?_[a-z0-9_]+?)_calibrations")
_TIME_IN_FILENAME = re.compile(r"(?<!\d)(20\d\d)-?(\d\d)-?(\d\d)(?:[T_ ](\d\d)[-_:]?(\d\d)(?:[-_:]?(\d\d))?)?(?!\d)")


def bundled() -> dict[str, Path]:
    folder = Path(str(resources.files("pennylane_qnec.calibration_data")))
    return {path.stem: path for path in sorted(folder.glob("*.json"))}


def locate(path: str | os.PathLike[str]) -> Path:
    given, names = Path(path).expanduser(), bundled()
    if os.path.exists(given):
        return given
    if found := names.get(str(path).removesuffix(".json")):
        return found
    raise CalibrationError(
        f"There is no file or bundled calibration called {str(path)!r}.{suggestion(str(path), names)} "
        f"The bundled ones are {', '.join(names)}."
    )


def read_file(path: Path) -> Record:
    try:
        with path.open("rb") as stream:
            content = stream.read(MAX_BYTES + 1)
        record = _read_text(decode(content))
    except OSError as error:
        raise CalibrationError(f"{path}: cannot be read ({error.strerror}).") from error
    except CalibrationError as error:
        raise CalibrationError(f"{path}: {error}") from None
    # IBM's downloads carry their device and time in the file's name only.
    named = _NAME_IN_FILENAME.match(path.name)
    if named and record.source == table.IBM_SOURCE:
        return replace(record, name=named[1], timestamp=record.timestamp or _time_in(path))
    return record


def _read_text(text: str) -> Record:
    start = _STRUCTURE_START.search(text, endpos=_TITLE_CHARACTERS)
    if not start:
        return table.read(text)
    # A title above it is dropped, and its lines are kept for the line numbers in errors.
    data = parse_structure("\n" * text.count("\n", 0, start.start()) + text[start.start() :])
    if isinstance(data, list) and len(data) == 1:
        data = data[0]
    for reader in _STRUCTURED_READERS:
        if isinstance(data, Mapping) and reader.recognises(data):
            return _read_structure(reader, data)
    raise CalibrationError(
        "this is none of the known formats: qnec's JSON, Qiskit's BackendProperties, Braket's device "
        "properties, IonQ's characterisation, or a table with T1 and T2 columns."
    )


def _read_structure(reader: Any, data: Mapping[str, Any]) -> Record:
    try:
        return reader.read(data)
    except CalibrationError:
        raise
    except KeyError as error:
        raise CalibrationError(f"the field {error} is missing from this {reader.FORMAT}.") from None
    except (TypeError, ValueError, AttributeError, IndexError, OverflowError) as error:
        raise CalibrationError(f"this {reader.FORMAT} is damaged ({error}). Fetch it again.") from None


def _time_in(path: Path) -> datetime | None:
    found = _TIME_IN_FILENAME.search(path.name)
    if not found:
        return None
    year, month, day, hour, minute, second = (int(part or 0) for part in found.groups())
    try:
        return datetime(year, month, day, hour, minute, second, tzinfo=UTC)
    except ValueError:
        return None


def nearest_in_folder(folder: Path, at: datetime | str | None) -> Record:
    """The calibration closest in time to ``at``, dated by its content or else by its file's name."""
    wanted = moment(at)
    if wanted is None:
        raise CalibrationError(f"{folder} is a folder. Pass at= to pick the calibration nearest that time.")
    dated, skipped = [], []
    for path in sorted(folder.iterdir()):
        if path.name.startswith(".") or path.suffix.lower() not in {".csv", ".tsv", ".json", ".txt"}:
            continue
        try:
            record = read_file(path)
        except CalibrationError as error:
            skipped.append(str(error))
            continue
        if when := record.timestamp or _time_in(path):
            dated.append((abs(when - wanted), replace(record, timestamp=when)))
        else:
            skipped.append(f"{path}: no date in its content or its name, such as 2026-01-31.")
    if not dated:
        raise CalibrationError(" ".join([f"{folder} holds no dated calibration.", *skipped[:3]]))
    if len(devices := sorted({record.name for _, record in dated if record.name})) > 1:
        raise CalibrationError(f"{folder} mixes devices ({', '.join(devices)}). Keep one device a folder.")
    if skipped:
        warn(" ".join([f"Skipped {len(skipped)} of the files in {folder}.", *skipped[:3]]))
    return min(dated, key=lambda pair: pair[0])[1]
