"""What a table's headers mean, in every spelling that IBM and labs use."""

import re
from dataclasses import dataclass
from typing import Literal

from .values import FREQUENCY_UNITS, TIME_UNITS, plain

ENTANGLER = "entangler"  # stands for whichever two-qubit gate the table's errors name
Kind = Literal["label", "date", "flag", "qubit", "error", "duration", "pair error", "pair duration"]

_MEANINGS: list[tuple[str, Kind, tuple[str, ...]]] = [
    (r"(physical )?(qubits?|qbit|qb|q)( (id|index|number|no|label|name))?|index|id|#|unnamed 0", "label", ()),
    (r"date|timestamp|last update date", "date", ()),
    (r"operational", "flag", ()),
    (r"t ?1( time)?", "qubit", ("t1",)),
    (r"t ?2( time)?", "qubit", ("t2",)),
    (r"t ?2 ?(\*|star|ramsey)", "qubit", ("t2 star",)),
    (r"t ?2 ?(e|echo|hahn)", "qubit", ("t2 echo",)),
    (r"fre[qc](uency)?", "qubit", ("frequency",)),
    (r"readout( assignment)? error( rate)?", "qubit", ("readout_error",)),
    (r"prob meas ?0 prep ?1", "qubit", ("prob_meas0_prep1",)),
    (r"prob meas ?1 prep ?0", "qubit", ("prob_meas1_prep0",)),
    (r"(readout|measure) (length|time|duration)", "duration", ("measure",)),
    (r"reset (length|time|duration)", "duration", ("reset",)),
    (r"(single qubit|1q)( gate)? (length|time|duration)", "duration", ("sx", "x", "id")),
    (r"(.* )?(sx|sqrt ?x|u2) (gate )?error( rate)?", "error", ("sx",)),
    (r"(single qubit )?(pauli )?x (gate )?error( rate)?", "error", ("x",)),
    (r"(single qubit )?u3 error( rate)?", "error", ("u3",)),
    (r"(single qubit|1q)( gate)? error( rate)?", "error", ("sx", "x")),
    (r"id error", "error", ("id",)),
    (r"rx error", "error", ("rx",)),
    (r"(cnot|cx) (gate )?error( rate)?", "pair error", ("cx",)),
    (r"cz (gate )?error( rate)?", "pair error", ("cz",)),
    (r"ecr (gate )?error( rate)?", "pair error", ("ecr",)),
    (r"rzz (gate )?error( rate)?", "pair error", ("rzz",)),
    (r"((two qubit|2q|cnot|cx|cz|ecr)( gate)?|gate) (length|time|duration)", "pair duration", (ENTANGLER,)),
]
_PATTERNS = [(re.compile(pattern), kind, targets) for pattern, kind, targets in _MEANINGS]


@dataclass(frozen=True)
class Column:
    header: str
    kind: Kind
    targets: tuple[str, ...]
    unit: str | None

    @property
    def units(self) -> dict[str, int] | None:
        """The units that its values may have; ``None`` for a probability."""
        if self.targets == ("frequency",):
            return FREQUENCY_UNITS
        is_time = "duration" in self.kind or (self.kind == "qubit" and self.targets[0].startswith("t"))
        return TIME_UNITS if is_time else None


def read_header(header: str) -> Column | None:
    """The meaning of a header, or ``None`` for a column that we have no use for."""
    text = plain(header[:200]).replace("√", "sqrt ")
    words = re.findall(r"[a-z0-9]+|[%*#]", text)
    # A unit that lost its micro sign to an encoding must not be read as seconds.
    damaged = re.search(r"[(\[]\s*([^\sa-z()\[\]]+s)\s*[)\]]$|[^\x00-\x7f]s\b|\?s\b", text)
    unit = None
    if words and (words[-1] in TIME_UNITS or words[-1] in FREQUENCY_UNITS or words[-1] == "%"):
        unit = words.pop()
        words = words[:-1] if words[-1:] == ["in"] else words
    candidates = [(" ".join(words), damaged[0].strip("()[] ") if damaged else unit)]
    if bracketed := re.fullmatch(r"(t[12])\s*[(\[](.*)[)\]]", text):
        candidates.append((bracketed[1], bracketed[2]))
    for name, given_unit in candidates:
        for pattern, kind, targets in _PATTERNS:
            if pattern.fullmatch(name):
                return Column(header.strip(), kind, targets, given_unit)
    return None
