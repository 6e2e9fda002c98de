"""Which qubit each wire sits on."""

from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from numbers import Integral

import networkx as nx
import numpy as np
import rustworkx as rx

from ..calibration.choice import Layout
from ..calibration.record import Label
from ..errors import CalibrationError, QnecError
from .ir import Gate, Wire
from .machine import Machine
from .native import ROUTABLE_PAIRS

_MAX_EMBEDDINGS = 3000


def resolve_layout(
    layout: Layout | None, wires: Sequence[Wire], device_wires: Sequence[Wire] | None, machine: Machine
) -> dict[Wire, Label]:
    """The layout as a mapping that covers ``wires``, each on a working qubit.

    With no layout, a whole number is its own qubit, and other labels take the qubits in order.
    """
    known = list(device_wires if device_wires is not None else wires)
    numbered = all(isinstance(wire, Integral) for wire in known)
    # Sorting keeps the order independent of which gate happens to come first.
    ordered = known if device_wires is not None else sorted(known, key=str)
    place: dict
    if isinstance(layout, Mapping):
        place = dict(layout)
    elif layout is None and numbered:
        place = {wire: wire for wire in known}
    elif layout is not None and numbered and device_wires is None:
        place = dict(enumerate(layout))
    else:
        place = dict(zip(ordered, machine.calibration.qubits if layout is None else layout, strict=False))
    place = {wire: int(qubit) if isinstance(qubit, Integral) else qubit for wire, qubit in place.items()}
    if repeated := [qubit for qubit, count in Counter(place.values()).items() if count > 1]:
        raise QnecError(f"The layout puts two wires on qubit {repeated[0]!r}. Give each wire its own qubit.")
    for wire in wires:
        if wire not in place:
            raise CalibrationError(
                f"Wire {wire!r} has no calibration, because the layout gives it no qubit. "
                "Add it to cal.noise(layout=...) or initial_layout=."
            )
        machine.require_qubit(place[wire], wire)
    return place


def choose_layout(gates: Sequence[Gate], wires: Sequence[Wire], machine: Machine) -> dict[Wire, Label]:
    """Quiet, linked qubits for the wires, with free neighbours for ancillas where that costs little."""
    search = _Search(gates, wires, machine)
    candidates = list(islice(search.embeddings(), _MAX_EMBEDDINGS)) or list(search.grown())
    if not candidates or search.cost(best := min(candidates, key=search.cost)) == np.inf:
        raise CalibrationError(
            f"The device has no {len(wires)} working, connected qubits for this circuit. Use fewer wires."
        )
    return {wire: search.qubits[index] for wire, index in zip(wires, best, strict=True)}


class _Search:
    """Candidates are lists of qubit indices, one for each wire."""

    def __init__(self, gates: Sequence[Gate], wires: Sequence[Wire], machine: Machine) -> None:
        self.qubits = list(machine.graph)
        self._count = len(wires)
        position = {wire: index for index, wire in enumerate(wires)}
        self._uses = np.zeros((self._count, self._count))
        for gate in gates:
            if gate.name in ROUTABLE_PAIRS:
                first, second = (position[wire] for wire in gate.wires)
                self._uses[first, second] += 1
                self._uses[second, first] += 1
        links = nx.to_numpy_array(machine.graph)
        self._linked = links > 0
        typical = float(np.median(links[self._linked])) if self._linked.any() else 0.0
        # A gate between distant qubits costs three gates for each SWAP on the way.
        detours = 3 * nx.floyd_warshall_numpy(machine.graph) - typical
        self._pair_cost = np.where(self._linked, links, np.maximum(detours, 0))
        lengths = [data.duration or 0 for (_, on), data in machine.calibration.gate_data.items() if len(on) == 2]
        run_time = float(np.median(lengths or [0])) * (1 + self._uses.sum(axis=0).max(initial=0))
        self._own_cost = np.array(
            [machine.readout_error(q) + run_time * machine.decay_rate(q) / 4 for q in self.qubits]
        )
        self._no_ancilla_cost = typical

    def cost(self, candidate: Sequence[int]) -> float:
        used = self._uses > 0
        gates = (self._uses[used] * self._pair_cost[np.ix_(candidate, candidate)][used]).sum() / 2
        links = self._linked[list(candidate)]
        enclosed = (links.sum(axis=1) == links[:, candidate].sum(axis=1)).sum()
        return float(gates + self._own_cost[list(candidate)].sum() + enclosed * self._no_ancilla_cost)

    def embeddings(self) -> Iterator[Sequence[int]]:
        """Layouts that need no SWAP. Wires with no two-qubit gate take the quietest qubits left."""
        joined = np.flatnonzero(self._uses.any(axis=0))
        if self._count > len(self.qubits):
            return
        device = rx.PyGraph.from_adjacency_matrix(self._linked.astype(float))
        circuit = rx.PyGraph.from_adjacency_matrix(self._uses[np.ix_(joined, joined)])
        found = rx.vf2_mapping(device, circuit, subgraph=True, induced=False, id_order=False, call_limit=10**6)
        quietest = np.argsort(self._own_cost).tolist()
        for mapping in found if len(joined) else [{}]:
            placed = {joined[node]: qubit for qubit, node in mapping.items()}
            spare = (qubit for qubit in quietest if qubit not in mapping)  # noqa: B023
            yield [placed[wire] if wire in placed else next(spare) for wire in range(self._count)]

    def grown(self) -> Iterator[Sequence[int]]:
        """From each qubit, add the wire most tied to those placed, on the qubit where it costs least."""
        if self._count > len(self.qubits):
            return
        order = [int(self._uses.sum(axis=0).argmax())]
        while len(order) < self._count:
            ties = self._uses[order].sum(axis=0)
            ties[order] = -1
            order.append(int(ties.argmax()))
        for seed in range(len(self.qubits)):
            placed = {order[0]: seed}
            for wire in order[1:]:
                partners = [other for other in placed if self._uses[wire, other]]
                costs = self._own_cost + self._uses[wire, partners] @ self._pair_cost[[placed[p] for p in partners]]
                costs = np.minimum(costs, 1e9)
                costs[list(placed.values())] = np.inf
                placed[wire] = int(costs.argmin())
            yield [placed[wire] for wire in range(self._count)]
