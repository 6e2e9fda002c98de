"""Tables with one row a qubit: IBM's CSV downloads, and what a lab types."""

import csv
import io
import itertools
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import datetime
from typing import Any

from ...errors import CalibrationError
from ..record import MAX_QUBITS, GateData, GateKey, Label, QubitData, Record
from .cells import Numbers, is_hole, pairs
from .columns import ENTANGLER, Column, read_header
from .values import label, moment, plain

IBM_SOURCE = "IBM's calibration table."
_HEADER_SEARCH_ROWS = 50
_MAX_COLUMNS = 1000
_FLAGS = {
    **dict.fromkeys(("true", "yes", "y", "1", "wahr", "vrai", "verdadero", "vero"), True),
    **dict.fromkeys(("false", "no", "n", "0", "falsch", "faux", "falso"), False),
}
_Row = tuple[int, list[str]]


def read(text: str) -> Record:
    (header_row, headers), rows = _split(text)
    columns = _columns(header_row, headers)
    table = _Table(columns, rows)
    for position, (row, cells) in enumerate(rows):
        if len(cells) <= max(columns) or any(cell.strip() for cell in cells[len(headers) :]):
            raise CalibrationError(
                f"row {row}, column {min(len(cells), len(headers)) + 1}: the row has {len(cells)} cells, "
                f"and the header {len(headers)}. Look for a cut line, a lost quote or a decimal comma."
            )
        table.add_row(position, row, cells)
    return table.record()


def _rows(text: str, delimiter: str) -> Iterator[_Row]:
    if delimiter in "| ":
        # Typed by hand: a Markdown table, or columns lined up with spaces.
        for row, line in enumerate(io.StringIO(text, newline=None), 1):
            if line.strip("|-+=: \n"):
                loose = re.findall(r"\S+(?: [(\[]\S*)?", line)
                yield row, line.strip().strip("|").split("|") if delimiter == "|" else loose
        return
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        raise CalibrationError(f"row {reader.line_num}, column 1: {error}. Look for a lost quote.") from None


def _split(text: str) -> tuple[_Row, list[_Row]]:
    """The header and the rows below it, under whichever delimiter shows T1 and T2 columns."""
    for delimiter in ",;\t| ":
        rows = _rows(text, delimiter)
        for header in itertools.islice(rows, _HEADER_SEARCH_ROWS):
            meanings = [column for cell in header[1][:_MAX_COLUMNS] if (column := read_header(cell))]
            if {"t1", "t2"} <= {target[:2] for column in meanings for target in column.targets}:
                body = list(itertools.islice((r for r in rows if not r[1][0].startswith("#")), MAX_QUBITS + 1))
                if not body:
                    raise CalibrationError(f"row {header[0] + 1}, column 1: no qubit follows the header.")
                return header, body
    raise CalibrationError(
        f"rows 1 to {_HEADER_SEARCH_ROWS} hold no header with a T1 column and a T2 column. A table needs "
        "one such as 'qubit, T1 (us), T2 (us)'."
    )


def _columns(row: int, headers: list[str]) -> dict[int, Column]:
    columns = {index: column for index, cell in enumerate(headers) if (column := read_header(cell))}
    labels = [index for index, column in columns.items() if column.kind == "label"]
    # Beside a qubit column, an index is only a count of rows.
    for index in labels:
        if not plain(headers[index]).startswith(("q", "p")) and len(labels) > 1:
            del columns[index]
    if not any(column.kind == "label" for column in columns.values()):
        if (first := next(i for i, cell in enumerate(headers) if cell.strip())) not in columns:
            raise CalibrationError(
                f"row {row}, column {first + 1} ({headers[first][:60]!r}): if this column names the qubits, "
                "call it 'qubit'."
            )
        if first:
            columns[first - 1] = Column("", "label", (), None)
    # The method wants the free-decay time, so T2* is preferred to the echo's.
    t2_kinds = [name for name in ("t2", "t2 star", "t2 echo") if any(c.targets == (name,) for c in columns.values())]
    seen: dict[tuple[str, ...], int] = {}
    for index, column in list(columns.items()):
        if column.targets and column.targets[0] in t2_kinds[1:]:
            del columns[index]
        elif seen.setdefault((column.kind, *column.targets), index) != index:
            raise CalibrationError(
                f"row {row}, column {index + 1} ({column.header!r}): an earlier column means the same. Keep one."
            )
    return columns


class _Table:
    """Gathers a table's rows into a record."""

    def __init__(self, columns: dict[int, Column], rows: list[_Row]) -> None:
        self._columns = columns
        self._label_column = next((i for i, column in columns.items() if column.kind == "label"), None)
        self._unlabelled = all(not "".join(cells[self._label_column or 0 :][:1]).strip() for _, cells in rows)
        single = [i for i, column in columns.items() if column.kind in ("qubit", "error", "duration")]
        self._numbers = Numbers(cells[i] for _, cells in rows for i in single if i < len(cells))
        named = [column.targets[0] for column in columns.values() if column.kind == "pair error"]
        self._entangler = next((name for name in named if name != "rzz"), "cz")
        self._qubits: dict[Label, QubitData] = {}
        self._gates: dict[GateKey, dict[str, float | None]] = defaultdict(dict)
        self._mentions: dict[Label, tuple[int, int]] = {}
        self._timestamp: datetime | None = None

    @contextmanager
    def _at(self, row: int, index: int) -> Iterator[None]:
        try:
            yield
        except CalibrationError as error:
            place = f"row {row}, column {index + 1} ({self._columns[index].header!r})"
            raise CalibrationError(f"{place}: {str(error).rstrip('.')}.") from None

    def add_row(self, position: int, row: int, cells: list[str]) -> None:
        qubit: Label = position
        if self._label_column is not None and not self._unlabelled:
            with self._at(row, self._label_column):
                qubit = self._label(position, cells[self._label_column])
        values: dict[str, Any] = {}
        for index, column in self._columns.items():
            with self._at(row, index):
                if column.kind.startswith("pair"):
                    self._add_pairs(qubit, cells[index], column, (row, index))
                else:
                    self._add_cell(qubit, cells[index], column, values)
        self._qubits[qubit] = QubitData(**values)

    def _label(self, position: int, cell: str) -> Label:
        # IBM's files of early 2021 leave qubit 0's label blank.
        qubit = label(cell) if cell.strip() or position else 0
        if qubit == "":
            raise CalibrationError("the qubit's label is missing")
        if qubit in self._qubits:
            raise CalibrationError(f"qubit {qubit} is listed twice. Keep one calibration a file")
        if self._qubits and type(qubit) is not type(next(iter(self._qubits))):
            raise CalibrationError(f"{cell[:60]!r} is unlike the qubit labels above it. Remove or rename it")
        return qubit

    def _add_cell(self, qubit: Label, cell: str, column: Column, values: dict[str, Any]) -> None:
        if column.kind == "date":
            with suppress(CalibrationError):  # a spreadsheet's 01/02/2024 is left unread, not guessed
                self._timestamp = self._timestamp or moment(cell.strip())
        elif column.kind == "flag" and not is_hole(cell):
            if plain(cell) not in _FLAGS:
                raise CalibrationError(f"{cell[:60]!r} is neither true nor false")
            values["operational"] = _FLAGS[plain(cell)]
        elif column.kind == "qubit":
            values[column.targets[0].split()[0]] = self._numbers.read(cell, column)
        elif column.kind in ("error", "duration"):
            for gate in column.targets:
                self._gates[gate, (qubit,)][column.kind] = self._numbers.read(cell, column)

    def _add_pairs(self, qubit: Label, cell: str, column: Column, place: tuple[int, int]) -> None:
        gate = self._entangler if column.targets[0] == ENTANGLER else column.targets[0]
        for first, second, text in () if is_hole(cell) else pairs(cell):
            pair: tuple[Label, ...] = (qubit, first) if second is None else (first, second)
            if pair[0] == pair[1]:
                raise CalibrationError(f"it pairs qubit {first} with itself")
            value = self._numbers.read(text, column)
            if self._gates[gate, pair].setdefault(column.kind.split()[1], value) != value:
                raise CalibrationError(f"the pair {pair} already has another value")
            for member in pair:
                self._mentions.setdefault(member, place)

    def record(self) -> Record:
        for qubit, place in self._mentions.items():
            if qubit not in self._qubits:
                with self._at(*place):
                    raise CalibrationError(f"it names qubit {qubit}, which has no row. Is the file cut short?")
        gates = {key: GateData(**values) for key, values in self._gates.items()}
        from_ibm = any(column.kind in ("error", "pair error") for column in self._columns.values())
        vendor, source = ("ibm", IBM_SOURCE) if from_ibm else ("generic", "A table.")
        return Record(self._qubits, gates, None, vendor, self._timestamp, source)
