"""The one scheduler: by layers for layer models, by the clock for calibrations."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence

from .ir import CLOSE, DELAY, OPEN, TIMELESS, Gate, Moment, Wire

_FINEST_TICK = 1e-18


def in_layers(gates: Iterable[Gate], gadget_layer: int | None = None) -> list[Moment]:
    """Put each gate in the earliest layer that its wires allow.

    A gadget's edges line all wires up, and its layers take the number of the layer before them, so
    that the gates around it keep their places. ``gadget_layer`` is that number for a gadget alone.
    """
    level: dict[Wire, int] = {}
    floor = top = 0
    layers: dict[int, list[Gate]] = defaultdict(list)
    between: dict[int, list[Gate]] = defaultdict(list)
    for gate in gates:
        if gate.name in (OPEN, CLOSE):
            floor = top
        at = max([floor, *(level.get(wire, 0) for wire in gate.support)])
        if gate.name in TIMELESS:
            between[at].append(gate)
        else:
            at += 1
            layers[at].append(gate)
        top = max(top, at)
        level.update(dict.fromkeys(gate.wires, at))
        if gate.writes:
            level[gate.writes] = at

    moments = []
    number, open_gadgets = (-1, 0) if gadget_layer is None else (gadget_layer, 1)
    for at in range(top + 1):
        if at:
            number += not open_gadgets
            busy = frozenset(wire for gate in layers[at] for wire in gate.wires)
            moments.append(Moment(tuple(layers[at]), max(number, 0), 1, busy))
        for gate in between[at]:
            open_gadgets += (gate.name == OPEN) - (gate.name == CLOSE)
            moments.append(Moment((gate,), max(number, 0)))
    return moments


def by_clock(
    gates: Sequence[Gate], wires: Iterable[Wire], duration: Callable[[Gate], float], grid: float | None
) -> tuple[list[Moment], float]:
    """Start each gate as late as possible, as IBM does, and write every wait out as a delay.

    Returns one moment for each gate or delay, in time order, and the total time. With ``grid``,
    every gate starts on a multiple of it.
    """
    tick = grid or _FINEST_TICK
    free_until: dict[Wire, int] = dict.fromkeys(wires, 0)  # in ticks before the end
    timed: list[tuple[int, int, Gate]] = []  # built backwards, as (start, end, gate)

    def wait(wire: Wire, start: int, extra: float = 0) -> None:
        seconds = (start - free_until[wire]) * tick + extra
        if seconds > 1e-14:
            timed.append((start, free_until[wire], Gate(DELAY, (wire,), (seconds,))))

    for gate in reversed(gates):
        seconds = duration(gate)
        length = math.ceil(seconds / tick - 1e-6)
        end = max(free_until.get(wire, 0) for wire in (*gate.wires, gate.writes))
        if gate.name == DELAY:
            gate, seconds = Gate(DELAY, gate.wires, (length * tick,)), length * tick
        for wire in gate.wires:
            wait(wire, end, length * tick - seconds)
        timed.append((end + length, end, gate))
        for wire in gate.support:
            free_until[wire] = max(free_until.get(wire, 0), end + length)
    total = max(free_until.values(), default=0)
    for wire in wires:
        wait(wire, total)
    timed.reverse()  # gates that start together then keep their order
    ordered = sorted(timed, key=lambda entry: -entry[0])
    return [Moment((gate,), remaining=end * tick) for _, end, gate in ordered], total * tick
