"""Splitting a user's channel into decays that insertions can undo."""

import numpy as np
from scipy.linalg import logm

from .decay import Decay, decay
from .pauli import kron

Part = tuple[tuple[int, ...], Decay]
_ROUNDING = 1e-13


class NotInvertible(Exception):
    """Its message says why, to follow the channel's name."""


def split_channel(matrix: np.ndarray) -> list[Part]:
    """Decays in time order, each with the positions of its wires, that make up this transfer matrix."""
    if len(matrix) > 16:
        raise NotInvertible("it acts on more than two wires")
    if np.abs(matrix[0] - np.eye(len(matrix))[0]).max() > 1e-7:
        raise NotInvertible("it does not preserve the trace")
    factors = [((0,), matrix)] if len(matrix) == 4 else _pauli_then_local(matrix)
    parts = [(positions, decay(_generator(factor))) for positions, factor in factors]
    return [(positions, part) for positions, part in parts if part]


def _generator(matrix: np.ndarray) -> np.ndarray:
    values = np.linalg.eigvals(matrix)
    if values.real.min() < 1e-6:
        raise NotInvertible("it erases or flips a part of the state, so it is too strong to undo")
    generator = np.array(logm(matrix).real)
    generator[0] = 0
    generator[np.abs(generator) < _ROUNDING] = 0
    return generator


def _pauli_then_local(matrix: np.ndarray) -> list[tuple[tuple[int, ...], np.ndarray]]:
    """A Pauli channel and a channel on each wire, in either order. Aer's gate errors have this form."""
    marginals = matrix[::4, ::4], matrix[:4, :4]
    if min(np.abs(np.diag(marginal)).min() for marginal in marginals) < 1e-6:
        raise NotInvertible("it erases a part of the state, so it is too strong to undo")
    for pauli_first in (True, False):
        first, second = (_without_pauli_part(marginal, pauli_first) for marginal in marginals)
        undo = np.linalg.pinv(kron(first, second))
        rest = undo @ matrix if pauli_first else matrix @ undo
        if np.abs(rest - np.diag(np.diag(rest))).max() < 1e-9:
            local: list[tuple[tuple[int, ...], np.ndarray]] = [((0,), first), ((1,), second)]
            pauli = ((0, 1), np.diag(np.diag(rest)))
            return [pauli, *local] if pauli_first else [*local, pauli]
    raise NotInvertible("on two wires, only a Pauli channel and a channel on each wire can be undone")


def _without_pauli_part(marginal: np.ndarray, pauli_first: bool) -> np.ndarray:
    """Rescale a marginal so that its diagonal is that of damping alone."""
    survival = 1 - min(abs(marginal[3, 0]), 1)
    scale = np.array([1, survival**0.5, survival**0.5, survival]) / np.diag(marginal)
    return marginal * scale if pauli_first else scale[:, None] * marginal
