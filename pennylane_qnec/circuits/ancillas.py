"""Where a gadget finds its ancilla."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from typing import Literal

from ..errors import QnecError
from .ir import Ancilla, Wire, host_of

GadgetChoice = Literal["auto", "ancilla", "reset"]


@dataclass(frozen=True)
class AncillaRules:
    """What the device offers to gadgets, and which gadget the user asked for.

    Attributes:
        spare: the wires that are free; ``None`` if wires are unlimited.
        neighbours: the wires within reach of a wire, the best first; ``None`` if all are.
        reusable: whether an ancilla can serve again once it has been read.
        read: when it is read: "now", "late" (with the final measurement), or the "quieter" of the two.
        advice: how to get an ancilla, for a wire that has none.
    """

    choice: GadgetChoice
    spare: tuple[Wire, ...] | None
    neighbours: Callable[[Wire], Sequence[Wire]] | None
    can_reset: bool
    reusable: bool
    read: Literal["now", "late", "quieter"]
    advice: Callable[[Wire], str]

    def take(self, wire: Wire, taken: Collection[Ancilla], is_first: bool) -> Ancilla | None:
        """An ancilla for a gadget on ``wire``; ``None`` means that the reset gadget is to be used."""
        if self.choice != "reset":
            if self.spare is None:
                return Ancilla(host_of(wire), len(taken))
            for spare in self.neighbours(host_of(wire)) if self.neighbours else self.spare:
                if spare in self.spare and Ancilla(spare) not in taken:
                    return Ancilla(spare)
        if self.can_reset and not (self.choice == "ancilla" and is_first):
            return None
        if self.choice == "reset":
            cause = "this device cannot reset a wire in mid-circuit. Use gadget='ancilla'."
        elif self.can_reset:
            cause = "it has no spare wire for an ancilla. Use gadget='auto' or gadget='reset'."
        elif is_first:
            cause = "it has no spare wire for an ancilla, and this device cannot reset in mid-circuit."
        else:
            cause = "order p needs up to p ancillas, and the spare wires have run out. Lower the order."
        raise QnecError(f"There is no way to place a gadget on wire {host_of(wire)!r}: {cause} {self.advice(wire)}")
