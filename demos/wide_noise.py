"""The hidden noise of `hidden_noise`, for circuits of up to 124 qubits.

    backend = with_wide_noise(FakeFez, seed=1)
    backend.strings = [[62], [63, 64]]  # the qubits of each Pauli string that will be read; no two may share one
    with sampler_service.answering(backend):
        ...

Each flaw becomes the Pauli noise that twirling makes of it, and echoes are taken into account. A string's mean is
computed for each set of angles by `pauli_propagation`, and its parity is drawn with that mean. All else in the bits is
random. So this device tests statistics and cost at width. It cannot test whether a Pauli model fits a real device.
"""

import math
from collections import defaultdict
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
from hidden_noise import Event, Qubits, Term, Truth, instructions_of, timed_events
from pauli_propagation import FIXED, MOST_QUBITS, PAIR, ROTATE, expectations
from qiskit import QuantumCircuit
from qiskit.circuit.library import get_standard_gate_name_mapping
from qiskit.providers import BackendV2
from qiskit.quantum_info import PTM, Operator
from sampler_service import bound_angles, sampler_result
from trajectories import TRIES


def _backwards(unitary: np.ndarray) -> np.ndarray:
    """Entry [i, j] is how much of Pauli string i the observable j becomes. The first qubit is the more significant."""
    return PTM(Operator(unitary).reverse_qargs()).data.real.T


@cache
def _ideal(name: str) -> np.ndarray:
    return _backwards(get_standard_gate_name_mapping()[name].to_matrix())


def _kept(paulis: str, rate: float) -> np.ndarray:
    """What a Pauli error of this rate leaves of each string on its qubits."""
    signs = np.ones(1)
    for letter in paulis:
        signs = np.kron(signs, [1 if own in ("I", letter) or letter == "I" else -1 for own in "IXYZ"])
    return np.exp(-rate * (1 - signs))


class PauliProgram:
    """One circuit as operations for `pauli_propagation`. With ``is_noisy=False`` the truth only gives the durations."""

    def __init__(self, circuit: QuantumCircuit, truth: Truth, is_noisy: bool = True) -> None:
        shape, self._angles = instructions_of(circuit)
        self._truth, self._is_noisy, self._parameters = truth, is_noisy, list(circuit.parameters)
        events = timed_events(shape, truth)
        used = sorted({q for event in events if event.name == "measure" or len(event.qubits) > 1 for q in event.qubits})
        if len(used) > MOST_QUBITS:
            raise ValueError(f"At most {MOST_QUBITS} qubits can be simulated.")
        self._place = {qubit: index for index, qubit in enumerate(used)}
        self.bit = {event.qubits[0]: event.detail for event in events if event.name == "measure"}
        self.entangles = any(len(event.qubits) > 1 for event in events)
        self._operations, self._matrices = [], [np.eye(3)]
        self._images, self._factors = [np.arange(16)], [np.ones(16)]
        self._since: dict[object, float] = {}  # for each qubit and each pair of neighbours
        self._signed: dict[object, float] = defaultdict(float)  # the time that no echo has undone
        self._sign: dict[int, int] = defaultdict(lambda: 1)
        self._gate_noise = cache(self._twirled_gate)
        for event in (event for event in events if event.qubits[0] in self._place):
            self._add(event)

    def _add(self, event: Event) -> None:
        for qubit in event.qubits:
            if self._is_noisy:
                self._catch_up(qubit, event)
            self._operations += [(ROTATE, self._place[qubit], self._place[qubit], at) for at in event.angles[qubit]]
        if event.name == "measure":
            if self._is_noisy:
                self._noise(event.qubits, np.array([1, 1, 1, 1 - self._truth.qubit(*event.qubits).misread.sum()]))
            return
        kept, spilled = self._gate_noise(event.name, event.qubits, round(event.end - event.start, 12))
        self._transfer(event.qubits, _ideal(event.name) * kept)
        for paulis, qubits, rate in spilled:
            inside = [(letter, qubit) for letter, qubit in zip(paulis, qubits, strict=True) if qubit in self._place]
            self._noise(tuple(qubit for _, qubit in inside), _kept("".join(letter for letter, _ in inside), rate))

    def _twirled_gate(self, name: str, qubits: Qubits, seconds: float) -> tuple[np.ndarray, list[Term]]:
        """What a gate's noise leaves of each string on its qubits, and its errors that reach other qubits."""
        if not self._is_noisy:
            return np.ones(4 ** len(qubits)), []
        unitary, terms = self._truth.gate(name, qubits)
        kept = (_ideal(name).T @ _backwards(unitary)).diagonal()
        kept = kept * math.prod(_kept(paulis, rate) for paulis, on, rate in terms if on == qubits)
        relaxed = [self._relaxed(qubit, seconds) for qubit in qubits]
        return kept * (np.kron(*relaxed) if len(qubits) == 2 else relaxed[0]), [
            own for own in terms if own[1] != qubits
        ]

    def _relaxed(self, qubit: int, seconds: float) -> np.ndarray:
        (_, _, tries), (_, _, dephasing) = self._truth.meanwhile(qubit, seconds, False)
        return np.exp([0, *[-tries / TRIES / 2 - 2 * max(dephasing, 0)] * 2, -tries / TRIES])

    def _catch_up(self, qubit: int, event: Event) -> None:
        """Add what a qubit has met since its last gate.

        An X pulse turns its phases round. They go on adding up through a CZ, and any other gate ends them.
        """
        truth, ends_phases = self._truth, event.name not in ("x", "cz")
        neighbours = [other for other in truth.neighbours(qubit) if other in self._place]
        for pair in (tuple(sorted((qubit, other))) for other in neighbours):
            if all(own in self._since for own in pair):
                waited = max(event.start - self._since.get(pair, event.start), 0)
                self._signed[pair] += waited * self._sign[pair[0]] * self._sign[pair[1]]
            is_hidden = set(pair) == set(event.qubits) or event.name in ("ecr", "cx", "sx")
            self._since[pair] = max(self._since.get(pair, 0), event.end if is_hidden else event.start)
            if ends_phases and (angle := self._signed.pop(pair, 0) * truth.coupling(*pair) / 2):
                self._noise(pair, _kept("ZZ", math.sin(angle / 2) ** 2))
        waited, self._since[qubit] = event.start - self._since.get(qubit, event.start), event.end
        self._signed[qubit] += waited * self._sign[qubit]
        kept = self._relaxed(qubit, waited)
        if event.name == "x":
            self._sign[qubit] *= -1
        elif ends_phases:
            (detuning, wander), seconds = truth.phases(qubit), self._signed.pop(qubit)
            shift = detuning + sum(truth.coupling(*sorted((qubit, other))) for other in neighbours) / 2
            kept[1:3] *= math.cos(shift * seconds) * math.exp(-((wander * seconds) ** 2) / 2)
        self._noise((qubit,), kept)

    def _noise(self, qubits: Qubits, kept: np.ndarray) -> None:
        if kept.min() < 1 - 1e-12:
            self._transfer(qubits, np.diag(kept))

    def _transfer(self, qubits: Qubits, matrix: np.ndarray) -> None:
        first, second = self._place[qubits[0]], self._place[qubits[-1]]
        if len(qubits) == 1:
            self._operations.append((FIXED, first, second, len(self._matrices)))
            self._matrices.append(matrix[1:, 1:])
        else:
            self._operations.append((PAIR, first, second, len(self._images)))
            self._images.append(np.abs(matrix).argmax(axis=0))
            self._factors.append(matrix.sum(axis=0))

    def means(self, values: np.ndarray, strings: list[list[int]], cutoff: float) -> np.ndarray:
        """Of each string of Z, by (row of parameter values, string)."""
        angles = bound_angles(self._angles, self._parameters, values)
        marks = np.array([[qubit in string for qubit in self._place] for string in strings])
        starts = np.array([1 - 2 * self._truth.qubit(qubit).hot if self._is_noisy else 1.0 for qubit in self._place])
        tables = map(np.array, (self._operations, self._matrices, self._images, self._factors))
        return expectations(*tables, angles, marks, starts, cutoff)


def with_wide_noise(fake: type[BackendV2], seed: int = 0, cutoff: float = 2e-4) -> BackendV2:
    """An instance of a fake backend's class. Set its ``strings`` before a job. ``shots_run`` counts."""
    backend, rng = fake(), np.random.default_rng(seed)
    backend.truth, backend.strings, backend.shots_run = Truth(backend, seed), [], 0

    def bits_of(circuit: QuantumCircuit, values: np.ndarray, shots: int) -> np.ndarray:
        program = PauliProgram(circuit, backend.truth)
        strings = backend.strings if program.entangles else [[qubit] for qubit in program.bit]
        bits = rng.integers(2, size=(len(values), shots, circuit.num_clbits), dtype=np.uint8).view(bool)
        for string, means in zip(strings, program.means(values, strings, cutoff).T, strict=True):
            first, *others = (program.bit[qubit] for qubit in string)
            is_odd = rng.random(bits.shape[:2]) > (1 + means[:, None]) / 2
            bits[..., first] = is_odd ^ np.logical_xor.reduce(bits[..., others], axis=2)
        backend.shots_run += len(values) * shots
        return bits

    backend.sample = partial(sampler_result, bits_of)
    return backend


def noiseless_means(circuit: QuantumCircuit, strings: list[list[int]], cutoff: float = 1e-5) -> np.ndarray:
    """Of strings of Z, after a circuit of RZ, SX, X and CZ on any qubits."""
    timeless = SimpleNamespace(target=defaultdict(lambda: defaultdict(lambda: SimpleNamespace(duration=1.0))))
    program = PauliProgram(circuit.measure_all(inplace=False), timeless, is_noisy=False)
    return program.means(np.zeros((1, 0)), strings, cutoff)[0]
