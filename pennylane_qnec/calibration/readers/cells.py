"""Numbers in a table's cells, with decimal points or decimal commas."""

import re
from collections.abc import Iterable, Iterator

from ...errors import CalibrationError
from .columns import Column
from .values import number, plain, quantity, scaled

_HOLES = frozenset({"", "-", "–", "—", "n/a", "#n/a", "na", "nan", "none", "null", "undefined"})
_NUMBER = re.compile(r"([+-]?[0-9.,]*[0-9][0-9.,]*+)(e[+-]?[0-9]{1,3})?\s*([a-z%]*)")
_COULD_BE_THOUSANDS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_GROUPED = re.compile(r"[+-]?[0-9]{1,3}([.,])[0-9]{3}(?:\1[0-9]{3})*(?:(?!\1)[.,][0-9]+)?")
# Excel's French and Nordic thousands separator. A plain space could stand between two values.
_THOUSANDS_SPACE = re.compile(r"(?<=[0-9])[\u00a0\u202f](?=[0-9]{3}(?![0-9]))")
_PAIR_KEY = re.compile(r"(?:^|[,;\s])(?:[a-z]{1,4})?([0-9]{1,9})(?:[_-]([0-9]{1,9}))?\s{0,4}:")


def is_hole(cell: str) -> bool:
    return plain(cell) in _HOLES


def pairs(cell: str) -> Iterator[tuple[int, int | None, str]]:
    """The entries of a two-qubit cell, as (first qubit, second qubit if given, value)."""
    before, *parts = _PAIR_KEY.split(plain(cell))
    if before.strip(" ,;"):
        raise CalibrationError(f"expected entries such as '0_1:0.007', but found {cell[:60]!r}")
    for first, second, value in zip(parts[::3], parts[1::3], parts[2::3], strict=True):
        yield int(first), None if second is None else int(second), value.strip(" ,;\r\n")


class Numbers:
    """Reads numbers, deciding what '1,234' means from the cells that leave no doubt."""

    def __init__(self, cells: Iterable[str]) -> None:
        self._decimal_marks = set()
        for cell in cells:
            found = _NUMBER.fullmatch(plain(cell[:64]))
            marks = re.findall("[.,]", found[1]) if found else []
            if found and len(marks) == 1 and (found[2] or not _COULD_BE_THOUSANDS.fullmatch(found[1])):
                self._decimal_marks.add(marks[0])

    def read(self, cell: str, column: Column) -> float | None:
        """The cell's value in seconds, in hertz, or as a probability."""
        if is_hole(cell):
            return None
        found = _NUMBER.fullmatch(plain(_THOUSANDS_SPACE.sub("", cell))) if len(cell) < 64 else None
        if not found:
            raise CalibrationError(f"{cell[:60]!r} is not a number")
        value = float(self._with_point(found[1], bool(found[2]), column) + (found[2] or ""))
        unit = found[3] or column.unit
        if column.units is not None:
            if unit is None:
                raise CalibrationError("no unit is given. Put one in the header, as in 'T1 (us)'")
            return quantity(value, unit, "the value", column.units)
        if unit not in (None, "%"):
            raise CalibrationError(f"a probability has no unit, but {cell!r} is in {unit!r}")
        value = scaled(number(value, "the value") or 0.0, -2 if unit else 0)
        if value > 1:
            raise CalibrationError(f"{cell!r} exceeds 1. If it is a percentage, put '(%)' in the header")
        return value

    def _with_point(self, digits: str, has_exponent: bool, column: Column) -> str:
        marks = re.findall("[.,]", digits)
        if len(marks) > 1:
            grouped = _GROUPED.fullmatch(digits)
            if not grouped:
                raise CalibrationError(f"{digits!r} is not a number")
            return digits.replace(grouped[1], "").replace(",", ".")
        if marks and not has_exponent and _COULD_BE_THOUSANDS.fullmatch(digits):
            # A spreadsheet leaves two-qubit cells as IBM wrote them, with decimal points.
            untouched = marks[0] == "." and column.kind.startswith("pair")
            if not untouched and marks[0] not in (self._decimal_marks or {"."}):
                raise CalibrationError(
                    f"{digits!r} is ambiguous: its {marks[0]!r} may mark decimals or thousands. "
                    "Use one decimal mark throughout, and no thousands separator"
                )
        return digits.replace(",", ".")
