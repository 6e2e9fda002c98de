"""Moving a circuit from wires to qubits, with SWAPs where a gate's qubits are not linked."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import pairwise

import networkx as nx

from ..calibration.record import Label
from ..errors import CalibrationError
from .ir import Gate, Qubit, Wire
from .machine import Machine
from .native import ROUTABLE_PAIRS

_LOOKAHEAD = 12


def route(
    gates: Sequence[Gate], layout: Mapping[Wire, Label], machine: Machine, allowed: Collection[Label] | None
) -> tuple[list[Gate], dict[Wire, Label]]:
    """The gates on qubits, and where each wire ends. SWAPs stay within ``allowed``, if it is given."""
    router = _Router(machine, allowed)
    place = dict(layout)
    pairs = [gate.wires for gate in gates if gate.name in ROUTABLE_PAIRS]
    routed, seen = [], 0
    for gate in gates:
        if gate.name in ROUTABLE_PAIRS:
            seen += 1
            for swap in router.swaps(gate.wires, place, pairs[seen : seen + _LOOKAHEAD]):
                place = _swapped(place, [swap])
                first, second = map(Qubit, swap)
                routed += [Gate("CNOT", pair) for pair in ((first, second), (second, first), (first, second))]
        on_qubits = {wire: Qubit(place[wire]) for wire in gate.wires}
        sites = tuple(replace(site, wires=tuple(map(on_qubits.get, site.wires))) for site in gate.to_cancel)
        routed.append(replace(gate, wires=tuple(on_qubits.values()), to_cancel=sites))
    return routed, place


def _swapped(place: dict[Wire, Label], swaps: Sequence[tuple[Label, Label]]) -> dict[Wire, Label]:
    for first, second in swaps:
        place = {wire: {first: second, second: first}.get(qubit, qubit) for wire, qubit in place.items()}
    return place


class _Router:
    def __init__(self, machine: Machine, allowed: Collection[Label] | None) -> None:
        self._machine = machine
        self._allowed = allowed
        self._searches: dict[Label, tuple[dict[Label, float], dict[Label, list[Label]]]] = {}
        self._has_swapped = False

    def _search(self, source: Label) -> tuple[dict[Label, float], dict[Label, list[Label]]]:
        if source not in self._searches:
            graph = self._machine.graph
            usable = graph if self._allowed is None else graph.subgraph(self._allowed)
            self._searches[source] = nx.single_source_dijkstra(usable, source)
        return self._searches[source]

    def swaps(
        self, wires: tuple[Wire, ...], place: dict[Wire, Label], upcoming: Sequence[tuple[Wire, ...]]
    ) -> list[tuple[Label, Label]]:
        """Walk both wires along the quietest path, meeting where the next gates are best served."""
        first, second = place[wires[0]], place[wires[1]]
        if self._machine.link(first, second):
            return []
        # The user chose these qubits for their link. A detour would silently cost far more.
        is_dead = self._machine.coupled(first, second) and not self._has_swapped
        path = None if is_dead else self._search(first)[1].get(second)
        if path is None:
            cause = "the gate between them is dead" if is_dead else "no working gates join them"
            raise CalibrationError(
                f"Wires {wires[0]!r} and {wires[1]!r} are on qubits {first!r} and {second!r}, and {cause}. "
                + self._machine.other_link(first)
            )
        self._has_swapped = True

        def later_cost(swaps: list[tuple[Label, Label]]) -> float:
            after = _swapped(place, swaps)
            gaps = [self._search(after[one])[0].get(after[other], 1.0) for one, other in upcoming]
            return sum(gap * 0.8**ahead for ahead, gap in enumerate(gaps))

        meetings = range(1, len(path))
        return min(([*pairwise(path[:at]), *pairwise(path[at:][::-1])] for at in meetings), key=later_cost)
