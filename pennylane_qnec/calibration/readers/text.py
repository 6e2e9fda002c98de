"""Bytes to text, and text to nested data, within limits and without evaluating anything."""

import ast
import codecs
import json
import re
import warnings
from datetime import UTC, datetime, timedelta, timezone
from typing import Any

import numpy as np

from ...errors import CalibrationError

MAX_BYTES = 16 * 2**20
MAX_NESTING = 32
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# The closing quote is optional so that an unclosed string is passed once, not rescanned.
_STRINGS = re.compile(r""""(?:[^"\\]++|\\.)*+"?|'(?:[^'\\]++|\\.)*+'?""", re.DOTALL)


def decode(content: bytes) -> str:
    if len(content) > MAX_BYTES:
        raise CalibrationError(f"it is larger than the {MAX_BYTES // 2**20} MiB limit on a calibration's size.")
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise CalibrationError("this is a workbook or an archive. Save the sheet as CSV.")
    encodings = [name for mark, name in _BYTE_ORDER_MARKS if content.startswith(mark)][:1]
    if not encodings and content[:200].count(0) > len(content[:200]) / 4:
        encodings = ["utf-16-be" if content[0] == 0 else "utf-16-le"]
    for encoding in encodings or ["utf-8", "cp1252", "latin-1"]:
        try:
            return content.decode(encoding).lstrip("\ufeff").rstrip("\x1a")
        except UnicodeDecodeError:
            continue
    raise CalibrationError(f"its {encodings[0]} text is damaged. Save it again as UTF-8.")


def parse_structure(text: str) -> Any:
    """JSON (encoded once or twice), or a printed Python dict."""
    data = _parse_once(text)
    return _parse_once(data) if isinstance(data, str) else data


def _parse_once(text: str) -> Any:
    codes = np.frombuffer(_STRINGS.sub("", text).encode(errors="replace"), dtype=np.uint8)
    steps = np.isin(codes, list(b"[{(")).astype(np.int8) - np.isin(codes, list(b"]})"))
    if np.cumsum(steps[steps != 0]).max(initial=0) > MAX_NESTING:
        raise CalibrationError(f"its nesting is deeper than the limit of {MAX_NESTING} levels.")
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except json.JSONDecodeError as error:
        problem = f"line {error.lineno}, column {error.colno}: not valid JSON ({error.msg})."
    except ValueError as error:
        raise CalibrationError(str(error)) from None
    is_printed = re.match(r"[\s\[]*\{\s*'", text)
    try:
        with warnings.catch_warnings(action="ignore"):
            return _literal(ast.parse(text.strip(), mode="eval").body)
    except CalibrationError as error:
        problem = str(error) if is_printed else problem
    except SyntaxError as error:
        if is_printed:
            problem = f"line {error.lineno}, column {error.offset}: not a printed dict ({error.msg})."
    except (ValueError, TypeError, OverflowError, RecursionError, MemoryError):
        pass
    raise CalibrationError(problem)


def _without_repeats(pairs: list[tuple[Any, Any]]) -> dict[Any, Any]:
    data: dict[Any, Any] = {}
    for key, value in pairs:
        if data.setdefault(key, value) is not value and data[key] != value:
            raise CalibrationError(f"the key {key!r} appears twice, with different values. Keep one.")
    return data


def _literal(node: ast.expr) -> Any:
    match node:
        case ast.Constant(value=value):
            return value
        case ast.Dict(keys=keys, values=values):
            return _without_repeats([(k and _literal(k), _literal(v)) for k, v in zip(keys, values, strict=True)])
        case ast.List(elts=items) | ast.Tuple(elts=items):
            return [_literal(item) for item in items]
        case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as number)):
            return -number
        case ast.Name(id="nan" | "inf" as word):
            return float(word)
        case ast.Attribute(attr="utc" | "UTC"):
            return UTC
        case ast.Call(func=ast.Name(id=name) | ast.Attribute(attr=name)) if name in _CONSTRUCTORS:
            options = {str(keyword.arg): _literal(keyword.value) for keyword in node.keywords}
            return _CONSTRUCTORS[name](*map(_literal, node.args), **options)
    raise CalibrationError(
        f"line {node.lineno}, column {node.col_offset + 1}: only plain values and dates may stand in a "
        "calibration. Save it as JSON."
    )


_CONSTRUCTORS: dict[str, Any] = {
    "datetime": datetime,
    "timedelta": timedelta,
    "timezone": timezone,
    "tzutc": lambda: UTC,
    "tzlocal": lambda: UTC,  # the print-out does not say which zone was local
    "tzoffset": lambda _, seconds: timezone(timedelta(seconds=seconds)),
    "float64": float,
}
