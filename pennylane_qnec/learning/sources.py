"""The Pauli errors that a twirled circuit can meet, with the rates that its calibration suggests.

An error P of rate λ multiplies every Pauli string that anticommutes with it by exp(−2λ). Errors of one *source*, such
as XZ after every gate on one pair, are off from the calibration by one factor, and those factors are what is learned.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from ..algebra.pauli import LETTERS
from ..calibration.record import Label
from ..circuits.ir import Wire
from ..circuits.machine import label_of
from ..twirling.cliffords import Floats, Paulis, from_letters
from ..twirling.echoes import coupling_error, phase_error, pulse_error
from ..twirling.timeline import Interval, Timeline

# A rate is learned as a factor, so none may start at zero.
_LEAST_GATE_ERROR, _LEAST_MISREAD, _LEAST_IDLE_ERROR_A_SECOND = 1e-3, 2e-3, 0.1
_PREPARED_WRONGLY = 0.3  # as a share of the rarer misreading
_SPILLED = 0.05  # the share of two neighbours' errors that falls on both at once


# The last three are for models with no clock, which `strengths` fits.
KINDS = (
    "gate",
    "pulse",
    "idle",
    "phase",
    "crosstalk",
    "preparation",
    "readout",
    "reset",
    "relaxation",
    "dephasing",
    "other",
)


class Source(NamedTuple):
    """Errors that share one factor. ``context`` tells apart places where the same error may have another rate."""

    kind: str
    qubits: tuple[Label, ...]
    paulis: str
    context: str = ""


@dataclass(frozen=True, eq=False)
class PauliErrors:
    """Every error that the model allows in one circuit.

    Attributes:
        edges, letters: by (error, side). An error on a single edge has I on its second side.
        published: each error's rate by the calibration.
        source: each error's index into ``sources``.
    """

    edges: NDArray[np.intp]
    letters: Paulis
    published: Floats
    source: NDArray[np.intp]
    sources: list[Source]
    edge_count: int

    @cached_property
    def strings(self) -> sparse.csr_array:
        """The errors in symplectic form."""
        rows = np.repeat(np.arange(len(self.edges)), 2)
        return from_letters(rows, self.edges.ravel(), self.letters.ravel(), (len(self.edges), self.edge_count))

    def by_source(self) -> dict[Source, float]:
        """The expected errors in a shot, by the calibration."""
        return dict(zip(self.sources, np.bincount(self.source, self.published).tolist(), strict=True))


def errors_of(timeline: Timeline) -> PauliErrors:
    return _Listing(timeline).errors()


def _rate(chance: float) -> float:
    return -math.log1p(-2 * min(chance, 0.45)) / 2


class _Listing:
    def __init__(self, timeline: Timeline) -> None:
        self._timeline, self._template, self._machine = timeline, timeline.template, timeline.machine
        self._found: list[tuple[tuple[int, ...], str, float, Source]] = []

    def errors(self) -> PauliErrors:
        self._preparation_and_readout()
        for dressing in self._template.dressings:
            self._pulses(dressing)
        for edge, interval in self._timeline.intervals.items():
            self._step(edge, interval)
            self._wait(edge, interval)
            for other_edge, other in interval.beside.items():
                if edge < other_edge:
                    self._crosstalk((edge, other_edge), interval, other)
        edges, strings, rates, sources = zip(*self._found, strict=True)
        numbers = {source: index for index, source in enumerate(dict.fromkeys(sources))}
        return PauliErrors(
            np.array([(own * 2)[:2] for own in edges]),
            np.array([[LETTERS.index(letter) for letter in paulis.ljust(2, "I")] for paulis in strings], dtype=np.int8),
            np.array(rates),
            np.array([numbers[source] for source in sources]),
            list(numbers),
            len(self._template.wires),
        )

    def _add(
        self, kind: str, edges: tuple[int, ...], paulis: str, rate: float, context: str = "", tie: str = ""
    ) -> None:
        labels = tuple(label_of(self._template.wires[edge]) for edge in edges)
        if rate > 1e-9:
            self._found.append((edges, paulis, rate, Source(kind, labels, tie or paulis, context)))

    def _misread(self, qubit: Wire) -> tuple[float, float]:
        """The rates of a wrong reading and of a wrong start, which the calibration counts together."""
        chances = np.maximum(self._machine.calibration.qubit_data[label_of(qubit)].misread, _LEAST_MISREAD)
        wrong_start = _PREPARED_WRONGLY * chances.min()
        return _rate(chances.mean() - wrong_start), _rate(wrong_start)

    def _preparation_and_readout(self) -> None:
        for qubit, edge in self._template.starts.items():
            self._add("preparation", (edge,), "X", self._misread(qubit)[1])
        for qubit, (_, edge) in self._template.ends.items():
            self._add("readout", (edge,), "X", self._misread(qubit)[0])

    def _pulses(self, dressing: int) -> None:
        qubit, interval = self._template.wires[dressing], self._timeline.intervals.get(dressing)
        chance = 0.0 if dressing in self._template.virtual else 2 * pulse_error(self._timeline, "SX", qubit)
        chance += len(interval.echoes if interval else ()) * pulse_error(self._timeline, "PauliX", qubit)
        for letter in "XYZ":
            self._add("pulse", (dressing,), letter, chance / 3, tie="XYZ")

    def _relaxation(self, qubit: Wire, ticks: int) -> dict[str, float]:
        calibration, seconds = self._machine.calibration, ticks * self._timeline.tick
        flip = 1 / (4 * calibration.t1[label_of(qubit)])
        rates = flip, flip, max(1 / (2 * calibration.t2[label_of(qubit)]) - flip, flip / 4)
        return {letter: seconds * max(r, _LEAST_IDLE_ERROR_A_SECOND) for letter, r in zip("XYZ", rates, strict=True)}

    def _gate_error(self, interval: Interval) -> float:
        """The chance of any error in the two-qubit gate that starts this interval."""
        if not interval.step or interval.step.kind != "pair":
            return 0.0
        return max(1.25 * self._machine.cost(interval.step.gate)[1], _LEAST_GATE_ERROR)

    def _step(self, edge: int, interval: Interval) -> None:
        step = interval.step
        if step is None or edge != step.edges[0]:
            return
        if step.kind == "reset":
            self._add("reset", (edge,), "X", self._misread(interval.qubit)[0])
        elif step.kind == "measure":
            self._add("readout", step.bits, "X", self._misread(interval.qubit)[0], "mid-circuit")
            flipped = 2 * self._relaxation(interval.qubit, interval.idle - interval.begins)["X"]
            self._add("idle", (edge,), "X", flipped, "while measured")
        elif step.kind == "pair":
            first, second = (self._relaxation(qubit, interval.idle - interval.begins) for qubit in step.gate.wires)
            relaxing = {f"{a}I": rate for a, rate in first.items()} | {f"I{b}": rate for b, rate in second.items()}
            total = self._gate_error(interval)
            rest = max(total - sum(relaxing.values()), total / 5)
            for paulis in map("".join, product(LETTERS, repeat=2)):
                if paulis != "II":
                    self._add("gate", step.edges, paulis, rest / 15 + relaxing.get(paulis, 0.0))

    def _wait(self, edge: int, interval: Interval) -> None:
        for letter, rate in self._relaxation(interval.qubit, interval.ends - interval.idle).items():
            self._add("idle", (edge,), letter, rate)
        self._add("phase", (edge,), "Z", _rate(phase_error(self._timeline, interval)), self._shape(interval))

    def _shape(self, interval: Interval) -> str:
        return f"{(interval.ends - interval.idle) * self._timeline.tick * 1e9:.0f} ns, {len(interval.echoes)} echoes"

    def _crosstalk(self, edges: tuple[int, int], first: Interval, second: Interval) -> None:
        if str(first.qubit) > str(second.qubit):
            edges, first, second = edges[::-1], second, first
        self._add("crosstalk", edges, "ZZ", _rate(coupling_error(self._timeline, first, second)), "static")
        if first.step is not second.step:
            shared = min(first.ends, second.ends) - max(first.begins, second.begins)
            rate = 0.0
            for own in (first, second):
                waiting = sum(self._relaxation(own.qubit, own.ends - own.idle).values())
                rate += _SPILLED * (self._gate_error(own) / 2 + waiting) * shared / max(own.ends - own.begins, 1)
            for paulis in map("".join, product("XYZ", repeat=2)):
                self._add("crosstalk", edges, paulis, rate / 9)
