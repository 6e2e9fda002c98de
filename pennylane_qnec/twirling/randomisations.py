"""One timed circuit whose RZ angles are left open, and the sets of angles that twirl it.

A dressing gate runs as RZ, SX, RZ, SX, RZ, or as one RZ if it is virtual. A twirl puts a random Pauli before each
instruction, and after it the Pauli that undoes it. Both of those, and any inserted error, only change the angles of the
dressing gates around. One set of angles is a *randomisation*.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from math import pi

import numpy as np
from numpy.typing import NDArray

from ..circuits.ir import DELAY, Condition, Gate, Wire
from ..circuits.native import pulse
from .cliffords import Floats, Paulis, X, Z, between_paulis, flips_bit
from .timeline import Timeline

BLOCK = 16  # in this many randomisations, every instruction meets each of its twirls once


@dataclass(frozen=True)
class OpenAngle:
    """Stands for an RZ's angle."""

    index: int


@dataclass(frozen=True)
class Variants:
    """Circuits that fit one template, before they are twirled. They differ only in their one-qubit gates.

    Attributes:
        dressings: Euler angles by (edge, circuit, angle). The axis of circuits has length 1 if all are alike.
        feed_forward: for each RZ under feed-forward, its angles by (circuit, outcome), likewise.
        inserted: the Pauli that is inserted, by (edge, circuit).
        balanced: the lengths of the runs of circuits within which the twirls are balanced.
    """

    dressings: Floats
    feed_forward: Sequence[Floats]
    inserted: Paulis
    balanced: Sequence[int]

    def __len__(self) -> int:
        return self.inserted.shape[1]

    @staticmethod
    def joined(parts: Sequence["Variants"]) -> "Variants":
        dressings = [np.broadcast_to(part.dressings, (*part.inserted.shape, 3)) for part in parts]
        tables = [[np.broadcast_to(own, (len(part), own.shape[1])) for own in part.feed_forward] for part in parts]
        return Variants(
            np.concatenate(dressings, axis=1),
            [np.concatenate(own) for own in zip(*tables, strict=True)],
            np.concatenate([part.inserted for part in parts], axis=1),
            [length for part in parts for length in part.balanced],
        )


@dataclass(frozen=True)
class Randomisations:
    """``angles`` is by (circuit, RZ). ``flipped``, by (circuit, measured bit), marks the bits that a twirl inverts."""

    angles: Floats
    flipped: NDArray[np.bool_]

    def __getitem__(self, chosen: NDArray[np.intp]) -> "Randomisations":
        return Randomisations(self.angles[chosen], self.flipped[chosen])

    def __add__(self, other: "Randomisations") -> "Randomisations":
        return Randomisations(np.vstack([self.angles, other.angles]), np.vstack([self.flipped, other.flipped]))


def timed_gates(timeline: Timeline) -> list[Gate]:
    """The circuit in time order, with every wait written out. Its open angles are numbered as `twirled` gives them."""
    template = timeline.template
    timed: list[tuple[int, int, Gate]] = []  # the second entry keeps each qubit's gates in order
    column = 0
    for edge in template.dressings:
        on, start = (template.wires[edge],), timeline.dressing_starts[edge]
        quarter = pulse("SX", on[0], timeline.machine)
        for part in range(1 if edge in template.virtual else 3):
            if part:
                timed.append((start, 3 * edge + 2, quarter))
                start += timeline.ticks(quarter)
            timed.append((start, 3 * edge + 2, Gate("RZ", on, (OpenAngle(column),))))
            column += 1
    for start, step in zip(timeline.step_starts, template.steps, strict=True):
        if step.gate.condition:
            for outcome in np.ndindex(*[2] * len(step.bits)):
                condition = Condition(step.gate.condition.bits, frozenset({outcome}))
                timed.append(
                    (start, 3 * step.edges[0], Gate("RZ", step.gate.wires, (OpenAngle(column),), condition=condition))
                )
                column += 1
        elif step.kind != "wait":
            timed.append((start, 3 * step.edges[0], step.gate))
    for edge, interval in timeline.intervals.items():
        echo = pulse("PauliX", interval.qubit, timeline.machine)
        timed += [(middle - timeline.ticks(echo) // 2, 3 * edge + 1, echo) for middle in interval.echoes]
    gates: list[Gate] = []
    clock: dict[Wire, int] = defaultdict(int)

    def wait(qubit: Wire, until: int) -> None:
        if until > clock[qubit]:
            gates.append(Gate(DELAY, (qubit,), ((until - clock[qubit]) * timeline.tick,)))

    for start, _, gate in sorted(timed, key=lambda entry: entry[:2]):
        for qubit in gate.wires:
            wait(qubit, start)
            clock[qubit] = start + timeline.ticks(gate)
        gates.append(gate)
    for qubit in template.starts:
        wait(qubit, timeline.length)
    return gates


def twirled(timeline: Timeline, variants: Variants, rng: np.random.Generator) -> Randomisations:
    """Give each circuit a twirl of its own.

    The twirls are balanced within each `BLOCK`, so that coherent errors cancel at first order among equal circuits.
    """
    template = timeline.template
    frames = variants.inserted.copy()  # what the dressing gate after each edge, or the reading of a bit, must undo
    for edge, interval in timeline.intervals.items():
        frames[edge] ^= X * (len(interval.echoes) % 2)
    ahead = np.zeros_like(frames)  # what each dressing gate puts before its instruction
    twirls = iter(_balanced(len(template.steps) + len(template.ends), variants.balanced, rng))
    tables, columns = iter(variants.feed_forward), []
    for step in template.steps:
        twirl = next(twirls)
        if step.kind == "pair":
            for edge, letters in zip(step.before, np.divmod(twirl, 4), strict=True):
                ahead[edge] = letters
                if edge in template.virtual:  # with no pulse, only the Z is free, and every X so far is passed on
                    has_x = np.cos(variants.dressings[edge, :, 1]) < 0
                    ahead[edge] = frames[edge] ^ X * has_x ^ Z * (letters % 2)
            twirl = 4 * ahead[step.before[0]] + ahead[step.before[1]]
            frames[list(step.edges)] ^= np.divmod(step.entangler.forward[twirl], 4)
            continue
        ahead[step.before[0]] = twirl = twirl % 4
        frames[step.edges[0]] ^= twirl * (step.kind != "reset")
        if step.kind == "measure":
            frames[step.bits[0]] ^= flips_bit(twirl).astype(np.int8)
        elif step.kind == "feed-forward":
            misread = (1 << np.arange(len(step.bits))[::-1]) @ flips_bit(frames[list(step.bits)]).astype(int)
            outcomes = np.arange(2 ** len(step.bits)) ^ misread[:, None]
            angles = np.take_along_axis(np.broadcast_to(next(tables), outcomes.shape), outcomes, axis=1)
            columns.append(np.where(flips_bit(twirl)[:, None], -angles, angles))
    # A Z does nothing to a qubit in 0 or 1. It twirls any stray rotation that the qubit meets before its next gate.
    classical = template.classical_edges
    frames[classical] ^= Z * (_balanced(len(classical), variants.balanced, rng) % 2)
    for dressing, edge in template.ends.values():
        ahead[dressing] = next(twirls) % 4
        frames[edge] ^= ahead[dressing]
    used = list(template.dressings)
    angles = between_paulis(variants.dressings[used], frames[used], ahead[used])
    is_virtual = np.isin(used, list(template.virtual))
    phases = angles[is_virtual][..., ::2].sum(axis=-1)
    # Each gate has a second set of angles, in which errors between its two pulses change sign.
    is_second = _balanced(len(used), variants.balanced, rng) % 2
    angles[..., 1] *= 1 - 2 * is_second
    angles[..., ::2] += pi * is_second[..., None]
    angles[..., 1:] += pi  # RY(θ) is SX, RZ(θ + π), SX, RZ(π)
    angles[is_virtual, :, 0] = phases
    is_sent = ~is_virtual[:, None] | (np.arange(3) == 0)
    joined = np.concatenate([angles.swapaxes(0, 1)[:, is_sent], *columns], axis=1)
    joined -= 2 * pi * np.rint(joined / (2 * pi))
    return Randomisations(joined, flips_bit(frames[list(template.reads.values())]).T)


def _balanced(choices: int, runs: Sequence[int], rng: np.random.Generator) -> Paulis:
    """Random numbers by (choice, circuit). Within a run, each whole block of circuits has each of 0 to 15 once."""
    is_used = np.concatenate([np.arange(-(-length // BLOCK) * BLOCK) < length for length in runs])
    blocks = np.tile(np.arange(BLOCK, dtype=np.int8), (choices, len(is_used) // BLOCK, 1))
    return rng.permuted(blocks, axis=2).reshape(choices, -1)[:, is_used]
