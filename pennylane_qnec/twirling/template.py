"""A native circuit as a template for twirling: instructions, with one dressing gate before each on each of its qubits.

An *instruction* is a two-qubit gate, a measurement, a reset, a wait, or an RZ under feed-forward. All the one-qubit
gates between two instructions merge into one *dressing gate*, which always runs the same pulses. An *edge* is a qubit
from the end of an instruction up to its next dressing gate, or a recorded bit. Errors and Pauli letters live on edges,
and a dressing gate has the number of the edge that it ends.

The exception is a *virtual* dressing gate, which is one RZ and takes no pulse. It lies between two CZ gates, where the
user's own gates are an RZ, with or without an X. That X and the twirl's are not run there, but pass on through the
second CZ to the next dressing gate that has pulses. So a short run of CZ gates is twirled as one Clifford gate.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Literal

import numpy as np

from ..circuits import ir
from ..circuits.ir import Bit, Gate, Wire
from ..circuits.matrices import AXES, FIXED, ONE, H, rotation, unitary
from .cliffords import Entangler, Floats, entangler

InstructionKind = Literal["pair", "measure", "reset", "wait", "feed-forward"]
Axes = Mapping[Wire, str]

_TO_Z = {"X": H, "Y": FIXED["SX"], "Z": ONE}
# Phase errors add up coherently along a run of virtual dressing gates, so each run is kept short.
_MOST_VIRTUAL_IN_A_ROW = 2
_KINDS: dict[str, InstructionKind] = {ir.MEASURE: "measure", ir.RESET: "reset", ir.DELAY: "wait"}


@dataclass(frozen=True)
class InputRotation:
    """A rotation by the circuit's input number ``index``."""

    name: str
    index: int


@dataclass(frozen=True, eq=False)
class Instruction:
    """
    Attributes:
        before: on each of its qubits, the edge whose dressing gate comes just before it.
        edges: on each of its qubits, the edge that it starts.
        bits: the edges of the bits that it writes or reads.
        angle: that of an RZ under feed-forward.
        waits_for: the earlier instructions that it must follow, barriers included.
    """

    kind: InstructionKind
    gate: Gate
    before: tuple[int, ...]
    edges: tuple[int, ...]
    bits: tuple[int, ...] = ()
    angle: InputRotation | float = 0.0
    waits_for: tuple[int, ...] = ()

    @property
    def entangler(self) -> Entangler:
        return entangler(self.gate.name, tuple(map(float, self.gate.params)))

    def angles_by_outcome(self, inputs: Floats) -> Floats:
        """Under feed-forward, the RZ's angle for each outcome of its bits. The first bit is the most significant."""
        assert self.gate.condition
        angle = inputs[self.angle.index] if isinstance(self.angle, InputRotation) else self.angle
        return np.array([angle * (bits in self.gate.condition.true_for) for bits in np.ndindex(*[2] * len(self.bits))])


@dataclass(eq=False)
class TemplateCircuit:
    """The circuit's shape. Its trained and broadcast angles are *inputs*, which are given later.

    Attributes:
        wires: the qubit of each edge. For a bit, it is the qubit that was measured.
        dressings: the gates that each dressing gate is made of, in time order.
        virtual: the dressing gates that are one RZ.
        steps: the instructions, in time order.
        starts: each qubit's first edge, on which it is in 0.
        ends: for each measured qubit, its last dressing gate and the edge from there to its measurement.
        reads: the edge of each qubit or bit that is measured, in the order of the results' columns.
        inputs: how many inputs there are.
    """

    wires: list[Wire] = field(default_factory=list)
    dressings: dict[int, list[np.ndarray | InputRotation]] = field(default_factory=dict)
    virtual: set[int] = field(default_factory=set)
    steps: list[Instruction] = field(default_factory=list)
    starts: dict[Wire, int] = field(default_factory=dict)
    ends: dict[Wire, tuple[int, int]] = field(default_factory=dict)
    reads: dict[Wire, int] = field(default_factory=dict)
    inputs: int = 0

    @cached_property
    def classical_edges(self) -> list[int]:
        """The edges on which a qubit is in 0 or 1: after its start, a measurement or a reset."""
        return [*self.starts.values(), *(step.edges[0] for step in self.steps if step.kind in ("measure", "reset"))]

    @cached_property
    def feed_forward(self) -> list[Instruction]:
        return [step for step in self.steps if step.kind == "feed-forward"]

    @cached_property
    def input_edges(self) -> list[int]:
        """For each input, the edge of its dressing gate, or the edge that its feed-forward gate starts."""
        turns = [(part, edge) for edge, parts in self.dressings.items() for part in parts]
        turns += [(step.angle, step.edges[0]) for step in self.feed_forward]  # type: ignore[misc]
        edges = {turn.index: edge for turn, edge in turns if isinstance(turn, InputRotation)}
        # An input with nothing after it is in no dressing gate. It changes no result, so any edge will do.
        return [edges.get(index, 0) for index in range(self.inputs)]

    def feed_forward_angles(self, inputs: Floats) -> list[Floats]:
        return [step.angles_by_outcome(inputs) for step in self.feed_forward]

    @cached_property
    def _fixed_and_varied(self) -> tuple[np.ndarray, list[int]]:
        fixed, varied = np.tile(ONE, (len(self.wires), 1, 1)), []
        for edge, parts in self.dressings.items():
            if any(isinstance(part, InputRotation) for part in parts):
                varied.append(edge)
            elif parts:
                (fixed[edge],) = parts
        return fixed, varied

    def unitaries(self, inputs: Floats, axes: Axes) -> np.ndarray:
        """The dressing gate at the end of each edge, with the change to the measurement's basis included."""
        fixed, varied = self._fixed_and_varied
        found = fixed.copy()
        for edge in varied:
            for part in self.dressings[edge]:
                matrix = rotation(AXES[part.name], inputs[part.index]) if isinstance(part, InputRotation) else part
                found[edge] = matrix @ found[edge]
        last = [edge for edge, _ in self.ends.values()]
        found[last] = np.reshape([_TO_Z[axes.get(wire, "Z")] for wire in self.ends], (-1, 2, 2)) @ found[last]
        return found


def template_of(gates: Sequence[Gate], measured: Sequence[Wire], is_input: Callable[[Gate], bool]) -> TemplateCircuit:
    """The template of a native circuit. Its inputs are the angles of the gates that ``is_input`` picks, in order."""
    builder = _TemplateBuilder()
    for gate in gates:
        builder.add(gate, is_input(gate))
    for wire in measured:
        builder.measure(wire)
    return builder.template


def _keeps_z_axis(part: np.ndarray | InputRotation) -> bool:
    return part.name == "RZ" if isinstance(part, InputRotation) else abs(part[0, 0] * part[0, 1]) < 1e-10


class _TemplateBuilder:
    def __init__(self) -> None:
        self.template = TemplateCircuit()
        self._current: dict[Wire, int] = {}
        self._pending: dict[Wire, list[np.ndarray | InputRotation]] = {}
        self._earlier: dict[Wire, set[int]] = {}  # the instructions that a wire's next one must follow
        self._runs: dict[Wire, int] = {}  # for a wire that last met a CZ, its virtual dressing gates in a row

    def _edge(self, key: Wire, wire: Wire) -> int:
        self._current[key] = len(self.template.wires)
        self.template.wires.append(wire)
        return self._current[key]

    def _dress(self, wire: Wire) -> int:
        if wire not in self._current:
            self.template.starts[wire] = self._edge(wire, wire)
        self.template.dressings[self._current[wire]] = self._pending.pop(wire, [])
        return self._current[wire]

    def add(self, gate: Gate, is_input: bool) -> None:
        turn = InputRotation(gate.name, self.template.inputs) if is_input else None
        self.template.inputs += is_input
        if gate.name == ir.BARRIER:
            earlier = set().union(*(self._earlier.get(wire, ()) for wire in gate.wires))
            self._earlier.update(dict.fromkeys(gate.wires, earlier))
        elif gate.condition:
            self._step("feed-forward", gate, turn or float(gate.params[0]))
        elif gate.name in _KINDS or len(gate.wires) == 2:
            self._step(_KINDS.get(gate.name, "pair"), gate)
        else:
            parts = self._pending.setdefault(gate.wires[0], [])
            part = turn or unitary(gate.name, tuple(map(float, gate.params)))
            if parts and not isinstance(part, InputRotation) and not isinstance(parts[-1], InputRotation):
                part = part @ parts.pop()
            parts.append(part)

    def _step(self, kind: InstructionKind, gate: Gate, angle: InputRotation | float = 0.0) -> None:
        before = tuple(map(self._dress, gate.wires))
        for wire, edge in zip(gate.wires, before, strict=True):
            self._mark_if_virtual(wire, edge, gate)
        edges = tuple(self._edge(wire, wire) for wire in gate.wires)
        bits = [self._current[bit] for bit in gate.condition.bits] if gate.condition else []
        bits += [self._edge(gate.writes, gate.wires[0])] if gate.writes else []
        earlier = sorted(set().union(*(self._earlier.get(wire, ()) for wire in gate.support)))
        self._earlier.update({wire: {len(self.template.steps)} for wire in (*gate.wires, gate.writes)})
        self.template.steps.append(Instruction(kind, gate, before, edges, tuple(bits), angle, tuple(earlier)))

    def _mark_if_virtual(self, wire: Wire, edge: int, following: Gate) -> None:
        run = self._runs.pop(wire, _MOST_VIRTUAL_IN_A_ROW)
        if following.name != "CZ":
            return
        self._runs[wire] = 0
        if run < _MOST_VIRTUAL_IN_A_ROW and all(map(_keeps_z_axis, self.template.dressings[edge])):
            self.template.virtual.add(edge)
            self._runs[wire] = run + 1

    def measure(self, wire: Wire) -> None:
        if not isinstance(wire, Bit):
            self.template.ends[wire] = self._dress(wire), self._edge(wire, wire)
        self.template.reads[wire] = self._current[wire]
