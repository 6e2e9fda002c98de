"""Writing a site's inverse as a weighted sum of gadgets."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Literal

import numpy as np

from ..algebra import series
from ..algebra.decay import Decay, Order
from ..circuits import gadgets
from ..circuits.gadgets import LOOKING, LOWERING, RAISING, RESET_0, RESET_1, Gadget, X, Y, Z
from ..errors import QnecError

# "paper" has Z, σ⁻ and P¹ in a circuit each. "lean" uses both outcomes of the ancilla to need only two.
Style = Literal["reset", "paper", "lean"]
_Element = Mapping[Gadget, tuple[float, ...]]  # a weight for each outcome of each gadget
_LONG_GADGET_PENALTY = 1.3


@dataclass(frozen=True, eq=False)
class Inverse:
    """exp(``log_identity``) × (1 + Σ ratio × gadget). Each ratio has the axes (power, outcome)."""

    log_identity: np.ndarray
    ratios: dict[Gadget, np.ndarray]


class _Basis:
    """The identity and some independent combinations of gadgets."""

    def __init__(self, elements: Sequence[_Element | Gadget]) -> None:
        self._elements = [{e: (1.0,) * len(e.maps)} if isinstance(e, Gadget) else e for e in elements]
        maps = [sum(np.tensordot(w, gadget.maps, 1) for gadget, w in e.items()) for e in self._elements]
        self._columns = np.array([np.eye(len(np.asarray(maps[0]))), *maps]).reshape(len(maps) + 1, -1)
        self._solver = np.linalg.pinv(self._columns)

    def spans(self, decay: Decay) -> bool:
        # Each basis is closed under products, so holding the generators is enough.
        flat = np.array(decay.generators).reshape(len(decay.generators), -1)
        return bool(np.abs(flat @ self._solver @ self._columns - flat).max() <= 1e-9 * np.abs(flat).max())

    def weights(self, maps: np.ndarray) -> tuple[np.ndarray, dict[Gadget, np.ndarray]]:
        """The weights of the identity and of each gadget, for a stack of maps."""
        identity = np.eye(maps.shape[-1])
        excess = maps.copy()
        excess[0] -= identity  # solving for the small part alone keeps weak noise accurate
        solved = excess.reshape(len(maps), -1) @ self._solver
        solved[np.abs(solved) <= 1e-11 * np.abs(solved).max(axis=1, keepdims=True)] = 0
        solved[0, 0] += 1
        by_gadget: dict[Gadget, np.ndarray] = {}
        for element, amounts in zip(self._elements, solved.T[1:], strict=True):
            for gadget, outcomes in element.items():
                by_gadget[gadget] = by_gadget.get(gadget, 0) + np.outer(amounts, outcomes)
        return solved[:, 0], {gadget: weight for gadget, weight in by_gadget.items() if weight.any()}

    def cost(self, decay: Decay) -> float:
        """Roughly the shot noise that undoing this decay adds, with a mild preference for few circuits."""
        identity, weights = self.weights(decay.inverse(1))
        sizes = [magnitude(w) * (_LONG_GADGET_PENALTY if gadget.core else 1) for gadget, w in weights.items()]
        return float(abs(identity[1]) + sum(sizes)) * len(sizes) ** 0.3


def magnitude(weight: np.ndarray) -> float:
    """The root mean square over outcomes of a (power, outcome) weight. Shots follow it."""
    total = weight.sum(axis=0)
    return float(total @ total / len(total)) ** 0.5


@cache
def _pauli_basis(size: int) -> _Basis:
    return _Basis([X, Y, Z] if size == 4 else gadgets.PAULI_PAIRS)


@cache
def _bases(style: Style) -> tuple[list[_Basis], _Basis]:
    """Small bases for the common channels, and one that spans every one-qubit channel."""
    damping: _Element = {LOWERING: (0, 1), LOOKING: (0, -1)}  # σ⁻ − P¹
    cooling: _Element = {LOWERING: (0, 1), RAISING: (-1, 0)}  # the same, with P¹ from gadget B
    heating: _Element = {RAISING: (0, 1), LOWERING: (-1, 0)}  # σ⁺ − P⁰
    small: list[list[_Element | Gadget]]
    if style == "reset":
        small = [[Z, RESET_0], [Z, RESET_0, RESET_1], [X, Y, Z, RESET_0]]
    elif style == "paper":
        small = [[Z, damping], [Z, cooling, heating], [X, Y, Z, damping]]
    else:
        # P⁰ + P¹ = ½(1 + Z), so either Z or P¹ can be left out.
        small = [
            [{LOWERING: (1, 0), LOOKING: (0, 1)}, damping],
            [Z, LOWERING],
            [{LOWERING: (1, 0), RAISING: (1, 0)}, cooling, heating],
            [Z, LOWERING, RAISING],
            [X, Y, Z, LOWERING],
        ]
    resets = [RESET_0, *gadgets.TILTED_RESETS] if style == "reset" else [LOWERING, *gadgets.TILTED_LOWERINGS]
    return [_Basis(elements) for elements in small], _Basis([X, Y, Z, *gadgets.CLIFFORDS, *resets])


@lru_cache(maxsize=65536)
def is_unital(decay: Decay) -> bool:
    """Whether plain gates can undo it, with no ancilla and no reset."""
    return not any(generator[:, 0].any() for generator in decay.generators)


@lru_cache(maxsize=65536)
def invert(decay: Decay, order: Order, style: Style) -> Inverse:
    basis = _pauli_basis(len(decay.generators[0]))
    if not basis.spans(decay):
        small, complete = _bases(style)
        # Noise that gates alone can undo must not ask for an ancilla.
        fitting = [] if is_unital(decay) else [candidate for candidate in small if candidate.spans(decay)]
        fitting = fitting[:1] if style == "paper" else fitting
        basis = min(fitting, key=lambda candidate: round(candidate.cost(decay) / decay.strength, 6), default=complete)
    identity, weights = basis.weights(decay.inverse(order))
    if not 0 < identity[0] < np.inf:
        raise QnecError(
            f"The noise at one site ({decay.strength:.3g} errors expected) is too strong to undo. "
            "Check the strengths, and the units of the calibration."
        )
    log_identity = series.logarithm(identity)
    reciprocal = series.exponential(-log_identity)[:, None]
    return Inverse(log_identity, {gadget: series.multiply(reciprocal, w) for gadget, w in weights.items()})
