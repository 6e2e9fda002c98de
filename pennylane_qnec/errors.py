"""The errors and warnings that this package raises."""

import difflib
import warnings
from collections.abc import Iterable
from pathlib import Path
from sys import _getframe


class QnecError(ValueError):
    """Input that cannot be mitigated or run. The message names the cause and the fix."""


class CalibrationError(QnecError):
    """A calibration that cannot be read, or that lacks something the circuit needs."""


class QnecWarning(UserWarning):
    """The result stands, but rests on an assumption that the user should know."""


def warn(message: str) -> None:
    """Warn at the user's own line, however deep inside PennyLane the call sits."""
    level, frame = 1, _getframe()
    while frame.f_back and {"pennylane", "pennylane_qnec"} & set(Path(frame.f_code.co_filename).parts):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, QnecWarning, stacklevel=level)


def suggestion(word: str, known: Iterable[str]) -> str:
    """A 'did you mean' sentence, or nothing."""
    close = difflib.get_close_matches(word, list(known), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""
