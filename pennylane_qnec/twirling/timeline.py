"""When each instruction and dressing gate runs, and so which qubits wait, for how long, and beside which others."""

import math
from collections import defaultdict
from dataclasses import dataclass, field

from ..circuits.ir import Gate, Qubit, Wire
from ..circuits.machine import Machine, label_of
from ..circuits.native import pulse
from .template import Instruction, TemplateCircuit

_FINEST_TICK = 1e-15
_ECHO_THEIR_NEIGHBOURS = ("CNOT", "ECR")


@dataclass(eq=False)
class Interval:
    """An edge in time, counted in ticks.

    Attributes:
        begins: when the step before it starts.
        exposed: from when its neighbours shift its phase.
        idle: from when it only waits.
        ends: when its dressing gate, or the final measurement, starts.
        echoes: the middle of each X pulse in it.
        beside: the intervals that share some time with it on neighbouring qubits, by edge.
    """

    qubit: Wire
    begins: int
    exposed: int
    idle: int
    ends: int = 0
    step: Instruction | None = None
    echoes: tuple[int, ...] = ()
    beside: dict[int, "Interval"] = field(default_factory=dict)


class Timeline:
    """Qubits start as late as they can. Once started they finish early, as a qubit that is ready to be read no longer
    minds its phase.

    Attributes:
        tick: in seconds.
        step_starts, dressing_starts, length: in ticks.
        intervals: for every edge of a qubit, apart from its first.
    """

    def __init__(self, template: TemplateCircuit, machine: Machine) -> None:
        self.template, self.machine = template, machine
        self.tick = machine.grid or _FINEST_TICK
        self._dressing_ticks = {qubit: 2 * self.ticks(pulse("SX", qubit, machine)) for qubit in template.starts}
        self.step_starts = self._pulled_forward(self._as_late_as_possible())
        self.dressing_starts: dict[int, int] = {}
        self.intervals: dict[int, Interval] = {}
        self.length = 0
        self._find_intervals()
        self._find_neighbours()

    def ticks(self, gate: Gate) -> int:
        return math.ceil(self.machine.duration(gate) / self.tick - 1e-3)

    def _as_late_as_possible(self) -> list[int]:
        """Each step's start, counted back from the end."""
        steps, ends = self.template.steps, self.template.ends
        latest = [-max(self._dressing_ticks[qubit] * (qubit in ends) for qubit in step.gate.wires) for step in steps]
        starts = [0] * len(steps)
        for index, step in reversed(list(enumerate(steps))):
            starts[index] = latest[index] - self.ticks(step.gate)
            for earlier in step.waits_for:
                latest[earlier] = min(latest[earlier], starts[index] - self._lead(step))
        return starts

    def _lead(self, step: Instruction) -> int:
        return max(map(self._ticks_of_dressing, step.before))

    def _ticks_of_dressing(self, edge: int) -> int:
        return 0 if edge in self.template.virtual else self._dressing_ticks[self.template.wires[edge]]

    def _pulled_forward(self, starts: list[int]) -> list[int]:
        steps, first_edges = self.template.steps, set(self.template.starts.values())
        for index, step in enumerate(steps):
            if first_edges.isdisjoint(step.before):
                ready = max(starts[earlier] + self.ticks(steps[earlier].gate) for earlier in step.waits_for)
                starts[index] = ready + self._lead(step)
        origin = min((start - self._lead(step) for start, step in zip(starts, steps, strict=True)), default=0)
        return [start - origin for start in starts]

    def _find_intervals(self) -> None:
        for start, step in zip(self.step_starts, self.template.steps, strict=True):
            end = start + self.ticks(step.gate)
            self.length = max(self.length, end)
            exposed = end if step.gate.name in _ECHO_THEIR_NEIGHBOURS else start
            for qubit, dressing, edge in zip(step.gate.wires, step.before, step.edges, strict=True):
                self.dressing_starts[dressing] = start - self._ticks_of_dressing(dressing)
                self.intervals[edge] = Interval(qubit, start, exposed, start if step.kind == "wait" else end, end, step)
        for qubit, (dressing, _) in self.template.ends.items():
            ready = self.intervals[dressing].ends if dressing in self.intervals else 0
            self.length = max(self.length, ready + self._dressing_ticks[qubit])
        for qubit, (dressing, edge) in self.template.ends.items():
            start = (
                self.intervals[dressing].ends
                if dressing in self.intervals
                else self.length - self._dressing_ticks[qubit]
            )
            self.dressing_starts[dressing] = start
            self.intervals[edge] = Interval(qubit, end := start + self._dressing_ticks[qubit], end, end)
        for edge, interval in self.intervals.items():
            interval.ends = self.dressing_starts.get(edge, self.length)

    def _find_neighbours(self) -> None:
        by_qubit: dict[Wire, list[tuple[int, Interval]]] = defaultdict(list)
        for edge, interval in self.intervals.items():
            by_qubit[interval.qubit].append((edge, interval))
        for qubit, own in by_qubit.items():
            for label in self.machine.graph[label_of(qubit)]:
                others, at = by_qubit.get(Qubit(label), []), 0
                for _, interval in own:
                    while at < len(others) and others[at][1].ends <= interval.begins:
                        at += 1
                    for edge, other in others[at:]:
                        if other.begins >= interval.ends:
                            break
                        interval.beside[edge] = other
