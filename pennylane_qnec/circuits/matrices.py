"""The matrices of the gates that gadgets and native circuits are made of."""

from functools import lru_cache

import numpy as np

from ..algebra.pauli import KEEP_0, KEEP_1, LOWER, PAULIS, transfer_matrix
from .ir import RESET

ONE, X, Y, Z = PAULIS
H = (X + Z) / np.sqrt(2)


def rotation(axis: np.ndarray, angle: float) -> np.ndarray:
    return np.cos(angle / 2) * np.eye(len(axis)) - 1j * np.sin(angle / 2) * axis


FIXED = {
    "Identity": ONE,
    "PauliX": X,
    "PauliY": Y,
    "PauliZ": Z,
    "Hadamard": H,
    "S": rotation(Z, np.pi / 2),
    "SX": rotation(X, np.pi / 2),
    "CNOT": np.kron(KEEP_0, ONE) + np.kron(KEEP_1, X),
    "CZ": np.kron(KEEP_0, ONE) + np.kron(KEEP_1, Z),
    "ECR": (np.kron(X, ONE) - np.kron(Y, X)) / np.sqrt(2),
    "ISWAP": rotation(np.kron(X, X), -np.pi / 2) @ rotation(np.kron(Y, Y), -np.pi / 2),
}
AXES = {"RX": X, "RY": Y, "RZ": Z, "IsingXX": np.kron(X, X), "IsingZZ": np.kron(Z, Z)}


def unitary(name: str, params: tuple[float, ...] = ()) -> np.ndarray:
    return rotation(AXES[name], params[0]) if params else FIXED[name]


@lru_cache(maxsize=4096)
def fixed_transfer_matrix(name: str, params: tuple[float, ...] = ()) -> np.ndarray:
    return transfer_matrix(KEEP_0, LOWER) if name == RESET else transfer_matrix(unitary(name, params))
