"""Which parts of a calibration to treat as noise, and on which qubits."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass

from .record import Label, Record

Layout = Mapping[Hashable, Label] | Sequence[Label]


@dataclass(frozen=True, eq=False)
class CalibrationNoise:
    """What :meth:`Calibration.noise` returns."""

    calibration: Record
    layout: Layout | None = None
    gate_errors: bool = True
    readout: bool = True
