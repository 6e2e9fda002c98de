"""Random Pauli paths through a circuit.

Carried backwards through a circuit, a Pauli string branches at every gate that is not a Clifford gate. A *path* takes
one branch at each. The string's value on a device is Σ c f over its paths, where the amplitude c is the product of the
branches' amplitudes, and the fidelity f is the share of the path that the noise leaves. Drawing a path takes one pass
over the circuit, however hard that sum is to compute.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import hadamard

from ..algebra.pauli import transfer_matrix
from ..twirling.cliffords import Floats, Paulis, Z
from ..twirling.template import Axes, TemplateCircuit

# Most tries take a branch with the chance c². The rest use a flatter law, which finds the paths through small angles.
_POWERS, _SHARES = np.array([2.0, 1.3]), np.array([0.6, 0.4])
_BROAD_POWER, _BROAD_ROOM = 1.4, 0.5  # the second is that law's weight in the choice of paths
_TRIES_A_PATH, _LEAST_TRIES = 12, 256
_LEAST_EFFECTIVE_SHARE = 0.02
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Paths:
    """Pauli paths. The first axis of every field counts them.

    Attributes:
        letters: the path's Pauli letter on each edge.
        outputs: its letter just after the dressing gate that ends each edge.
        branches: for each feed-forward gate, twice the set of bits that joins the path, plus 1 if X and Y swap.
        reads: which of the measured bits the string multiplies.
        sign: the sign that the path gathers outside the dressing gates.
        names: a hash of the path.
    """

    letters: Paulis
    outputs: Paulis
    branches: NDArray[np.intp]
    reads: NDArray[np.bool_]
    sign: NDArray[np.int8]
    names: NDArray[np.int64]

    def __len__(self) -> int:
        return len(self.sign)

    def __getitem__(self, chosen: NDArray[np.intp]) -> "Paths":
        return Paths(*(getattr(self, item.name)[chosen] for item in fields(self)))

    @staticmethod
    def joined(parts: list["Paths"]) -> "Paths":
        return Paths(*(np.concatenate([getattr(part, item.name) for part in parts]) for item in fields(Paths)))


@dataclass(frozen=True)
class Ensemble:
    """Distinct paths that stand for all the paths of some Pauli strings. Each string has equally many, in turn.

    Attributes:
        weights: by (string, path), the share of Σ c² that the path stands for. A large path stands for itself, a small
            one also for others that were not drawn, and padding for nothing.
        unseen_weights: by (string, path), the share of Σ c² that lies on paths which were not drawn. It is spread over
            the drawn ones by Σ |c|^1.4, in which small paths count for more.
        amplitudes: by (string, path), the path's own c.
    """

    paths: Paths
    weights: Floats
    unseen_weights: Floats
    amplitudes: Floats

    @property
    def unseen(self) -> Floats:
        """For each string, the whole share that was not drawn."""
        return self.unseen_weights.sum(axis=1)


class PathSampler:
    """Draws the paths of one circuit, at given inputs and in one measurement basis."""

    def __init__(self, template: TemplateCircuit, inputs: Floats, axes: Axes) -> None:
        from .walk import program_of, walk  # Numba is slow to import

        self._edges, self._reads = len(template.wires), np.array(list(template.reads.values()))
        amplitudes = transfer_matrix(template.unitaries(inputs, axes))
        amplitudes[np.abs(amplitudes) < _ROUNDING] = 0
        # Only Z has a value after a start, a measurement or a reset, so a path must take it there. A tiny amplitude
        # stands for zero, so that a string whose value is zero still has paths.
        classical = amplitudes[template.classical_edges]
        classical[:, :, :Z] = 0
        classical[:, :, Z] += _ROUNDING * (classical[:, :, Z] == 0)
        amplitudes[template.classical_edges] = classical
        self._branches = _branch_amplitudes(template, inputs)
        laws = amplitudes, _laws(amplitudes), self._branches, _laws(self._branches)
        self._compiled = partial(walk, *program_of(template), *laws)

    def draw(self, strings: NDArray[np.bool_], most: int, rng: np.random.Generator) -> Ensemble:
        """Up to ``most`` paths for each string. ``strings`` marks their factors by (string, measured bit)."""
        tries = max(_TRIES_A_PATH * most, _LEAST_TRIES)
        seeds = rng.integers(2**62, size=(len(strings), tries))
        laws = np.tile(np.arange(tries) >= _SHARES[0] * tries, (len(strings), 1)).astype(np.intp)
        _, logs, signs, hashes = self._walk(strings, seeds, laws, room=1)
        log_chances = np.logaddexp(*np.moveaxis(logs[..., 1:] + np.log(_SHARES), -1, 0))
        chances = np.clip(np.exp(log_chances), 1e-100, 1 - 1e-12)
        found = -np.expm1(tries * np.log1p(-chances))  # the chance that any try gives this path
        once = chances / found * _is_first(hashes)
        narrow, broad = (_shares(_tempered(own / 2 * logs[..., 0] - log_chances) * once) for own in (2, _BROAD_POWER))
        chosen, raised = priority_sample(narrow + _BROAD_ROOM * broad, most, rng)

        def of_chosen(values: np.ndarray) -> np.ndarray:
            return np.take_along_axis(values, chosen, axis=1)

        paths, *_ = self._walk(strings, of_chosen(seeds), of_chosen(laws), room=chosen.size)
        kept = of_chosen(narrow) * raised
        unseen = 1 - of_chosen(narrow * found).sum(axis=1) / kept.sum(axis=1)
        amplitudes = of_chosen(signs[..., 0]) * np.exp(of_chosen(logs[..., 0]) / 2) * (raised > 0)
        return Ensemble(paths, _shares(kept), _shares(of_chosen(broad) * raised) * unseen.clip(0)[:, None], amplitudes)

    def _walk(
        self, strings: NDArray[np.bool_], seeds: NDArray[np.int64], laws: NDArray[np.intp], room: int
    ) -> tuple[Paths, Floats, NDArray[np.int8], NDArray[np.int64]]:
        letters, outputs = np.zeros((2, room, self._edges), np.int8)
        branches = np.zeros((room, len(self._branches)), np.intp)
        logs, signs, hashes = self._compiled(self._reads, strings, seeds, laws, letters, outputs, branches)
        reads = np.repeat(strings, room // len(strings), axis=0)
        return Paths(letters, outputs, branches, reads, signs[..., 1].ravel(), hashes.ravel()), logs, signs, hashes


def mixture_of(weights: Floats) -> sparse.csr_array:
    """From weights by (string, path), the matrix that takes a row for each path to a weighted sum for each string."""
    strings, paths = weights.shape
    return sparse.csr_array((weights.ravel(), np.arange(weights.size), np.arange(strings + 1) * paths))


def _shares(weights: Floats) -> Floats:
    return weights / weights.sum(axis=1, keepdims=True)


def _laws(amplitudes: Floats) -> Floats:
    """The chance of each branch, along the last axis, under each law."""
    sizes = np.abs(amplitudes) ** _POWERS.reshape(-1, *[1] * amplitudes.ndim)
    return sizes / sizes.sum(axis=-1, keepdims=True)


def _branch_amplitudes(template: TemplateCircuit, inputs: Floats) -> Floats:
    """Feed-forward turns X into X cos φ − Y sin φ. As functions of the bits, both are sums of their Z strings."""
    tables = template.feed_forward_angles(inputs)
    found = np.zeros((len(tables), 2 * max(map(len, tables), default=1)))
    for padded, angles in zip(found, tables, strict=True):
        parts = hadamard(len(angles)) @ np.stack([np.cos(angles), np.sin(angles)], axis=1) / len(angles)
        padded[: parts.size] = parts.ravel() * (np.abs(parts.ravel()) > _ROUNDING)
    return found


def _tempered(logs: Floats) -> Floats:
    """Importance weights from their logarithms, by (string, try).

    In a circuit that scrambles, a few weights outgrow all others. They are then flattened until enough tries count.
    """
    logs, weights = logs - logs.max(axis=1, keepdims=True), np.ones_like(logs)
    waiting = np.arange(len(logs))
    for power in (1, 0.7, 0.5, 0.35, 0.25, 0.1):
        tried = np.exp(power * logs[waiting])
        is_enough = tried.sum(axis=1) ** 2 >= _LEAST_EFFECTIVE_SHARE * logs.shape[1] * (tried**2).sum(axis=1)
        weights[waiting[is_enough]] = tried[is_enough]
        waiting = waiting[~is_enough]
    return weights


def _is_first(hashes: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Marks one try for each distinct path of each string."""
    order, marks = hashes.argsort(axis=1), np.ones(hashes.shape, bool)
    np.put_along_axis(marks, order[:, 1:], np.diff(np.take_along_axis(hashes, order, axis=1), axis=1) != 0, axis=1)
    return marks


def priority_sample(weights: Floats, most: int, rng: np.random.Generator) -> tuple[NDArray[np.intp], Floats]:
    """Keep at most ``most`` entries of each row, with factors on their weights that leave every sum unbiased.

    This is Duffield, Lund and Thorup's priority sampling. Negligible entries are dropped.
    """
    weights = weights * (weights > _ROUNDING * weights.max(axis=1, keepdims=True))
    priorities = weights / (1 - rng.random(weights.shape))
    order = np.argsort(-priorities, axis=1)
    count = min(most, int((weights > 0).sum(axis=1).max()))
    threshold = np.take_along_axis(priorities, order[:, count : count + 1], axis=1).max(
        axis=1, keepdims=True, initial=0
    )
    kept = np.take_along_axis(weights, order[:, :count], axis=1)
    return order[:, :count], np.maximum(kept, threshold) / np.where(kept > 0, kept, np.inf)
