"""A group's circuits run side by side, each branching off the prefix that it shares with others.

A row of the state is one prefix together with one outcome of the ancillas read so far.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from ..circuits.ir import Moment, Wire
from ..estimation.features import bits_of, outcomes_of
from ..expansion.group import Circuit
from ..noise.model import Model
from .compiler import Insertions
from .kernels import apply_by_row
from .local_maps import LocalMaps, local_maps, waiting_map
from .steps import Inputs, Step

_CHUNK_NUMBERS = 2**19  # of state, so that a chunk stays near the cache
_LEAST_CHUNK_ROWS = 8


@dataclass
class _Branch(Step):
    parents: np.ndarray
    matrices: dict[int, np.ndarray]  # by axis, one for each new row

    def forward(self, state: np.ndarray, inputs: Inputs) -> np.ndarray:
        new = state[self.parents]
        for axis, matrices in self.matrices.items():
            new = apply_by_row(new, matrices, axis)
        return np.concatenate([state, new])

    def backward(self, cotangent: np.ndarray, inputs: Inputs) -> np.ndarray:
        old, new = cotangent[: -len(self.parents)].copy(), cotangent[-len(self.parents) :]
        for axis, matrices in self.matrices.items():
            new = apply_by_row(new, matrices.swapaxes(1, 2), axis)
        np.add.at(old, self.parents, new)
        return old


@dataclass(frozen=True)
class Chunk:
    """Circuits that run in one program. ``rows`` gives, for each, its row for each ancilla outcome."""

    insertions: dict[int, Insertions]
    rows: dict[int, np.ndarray]


def chunks(circuits: Sequence[Circuit], moments: Sequence[Moment], width: int, device: Model) -> Iterator[Chunk]:
    """Split a group into chunks of bounded memory, keeping circuits with a common prefix together."""
    rank: dict[tuple[Moment, ...], int] = {}
    keys = [[(at, rank.setdefault(block, len(rank))) for at, block in circuit.blocks] for circuit in circuits]
    maps = {block: local_maps(block, device) for block in rank}
    room = max(_CHUNK_NUMBERS // 4**width, _LEAST_CHUNK_ROWS)
    members: dict[int, Circuit] = {}
    rows = 0
    for index in sorted(range(len(circuits)), key=keys.__getitem__):
        members[index] = circuits[index]
        rows += 2 ** circuits[index].ancillas
        if rows >= room:
            yield _chunk(members, moments, maps, device)
            members, rows = {}, 0
    if members:
        yield _chunk(members, moments, maps, device)


def _chunk(
    circuits: dict[int, Circuit],
    moments: Sequence[Moment],
    maps: dict[tuple[Moment, ...], LocalMaps],
    device: Model,
) -> Chunk:
    arrivals: dict[int, list[tuple[int, tuple[Moment, ...]]]] = defaultdict(list)
    for index, circuit in circuits.items():
        for at, block in circuit.blocks:
            arrivals[at].append((index, block))
    rows = dict.fromkeys(circuits, range(1))
    insertions, total = {}, 1
    for at in sorted(arrivals):
        grown: dict[tuple[range, tuple[Moment, ...]], range] = {}
        for index, block in arrivals[at]:
            if (rows[index], block) not in grown:
                size = len(rows[index]) << len(maps[block].owners)
                grown[rows[index], block] = range(total, total := total + size)
            rows[index] = grown[rows[index], block]
        branches = [(parents, maps[block]) for parents, block in grown]
        wires = list(dict.fromkeys(wire for _, local in branches for wire in local.maps))
        insertions[at] = Insertions(wires, partial(_branch, branches, device, moments[at].layer), total)
    return Chunk(insertions, {index: np.array(own) for index, own in rows.items()})


def _branch(branches: Sequence[tuple[range, LocalMaps]], device: Model, layer: int, wires: tuple[Wire, ...]) -> Step:
    waits: dict[float, np.ndarray] = {}
    by_outcome: dict[int, np.ndarray] = {}  # with the axes (outcome, wire, 4, 4)
    parents, matrices = [], []
    for rows, local in branches:
        if id(local) not in by_outcome:
            if local.pause not in waits:
                waits[local.pause] = np.array([waiting_map(device, wire, local.pause, layer) for wire in wires])
            outcomes = bits_of(np.arange(2 ** len(local.owners)), len(local.owners))
            stack = by_outcome[id(local)] = np.repeat(waits[local.pause][None], len(outcomes), axis=0)
            for wire, maps in local.maps.items():
                own = [index for index, owner in enumerate(local.owners) if owner == wire]
                stack[:, wires.index(wire)] = maps[outcomes_of(outcomes[:, own])] if own else maps[0]
        stack = by_outcome[id(local)]
        parents += [row for row in rows for _ in stack]
        matrices += [stack] * len(rows)
    by_wire = np.concatenate(matrices).swapaxes(0, 1)
    acting = {axis: np.ascontiguousarray(stack) for axis, stack in enumerate(by_wire) if (stack != np.eye(4)).any()}
    return _Branch(np.array(parents), acting)
