"""What propagation needs to know of a gate."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ..algebra.pauli import commutation_signs
from ..circuits.ir import INERT, Gate, Moment, Wire

ROUNDING = 1e-13


@dataclass(frozen=True, eq=False)
class Transfer:
    """A gate's transfer matrix. One that is trained or broadcast is not ``fixed``, and only its zeros count.

    ``generic``, if given, is the matrix at other angles. Only zeros that the two share are then relied on.
    """

    matrix: np.ndarray
    fixed: bool = True
    generic: np.ndarray | None = None

    @property
    def wires(self) -> int:
        return len(self.matrix).bit_length() // 2

    @cached_property
    def pattern(self) -> np.ndarray:
        """Which Pauli word before the gate (column) can become which word after it (row)."""
        return np.abs(self.matrix) + (0 if self.generic is None else np.abs(self.generic)) > ROUNDING

    @cached_property
    def images(self) -> list[int] | None:
        """For a gate that permutes the words as a Clifford gate does, what each becomes."""
        if (self.pattern.sum(axis=0) != 1).any():
            return None
        images, signs = self.pattern.argmax(axis=0), commutation_signs(self.wires)
        return images.tolist() if (signs[np.ix_(images, images)] == signs).all() else None


_ANY_SINGLE, _ANY_PAIR = (Transfer(np.ones((size, size)), fixed=False) for size in (4, 16))
DAMPED = Transfer(np.eye(4) + np.eye(4, k=-3), fixed=False)  # damping of any strength
PlacedGate = tuple[Sequence[Wire], Transfer]
TransferOf = Callable[[Gate], Sequence[PlacedGate]]  # a gate, as one or more maps in time order


def unknown_map(wires: Sequence[Wire]) -> list[PlacedGate]:
    """Stands for any map on these wires. A sweep there and back lets each wire reach every other."""
    pairs = list(pairwise(wires))
    return [(pair, _ANY_PAIR) for pair in [*pairs, *reversed(pairs[:-1])]] or [(wires, _ANY_SINGLE)]


def acts(gate: Gate) -> bool:
    """Whether the gate is part of the circuit that mitigation restores."""
    return gate.name not in INERT and not gate.to_cancel


def backwards(moments: Sequence[Moment]) -> Iterator[tuple[int, list[Gate]]]:
    """Each moment's number and the gates that act in it, from the last."""
    for index in reversed(range(len(moments))):
        yield index, [gate for gate in reversed(moments[index].gates) if acts(gate)]
