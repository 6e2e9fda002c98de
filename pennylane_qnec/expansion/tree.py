"""The terms of the inverse noise, as a tree.

A term is a list of insertions in time order. Its children add one more, at any later site. That
includes the sites inside its own gadgets, which is how their noise is cancelled too.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..algebra import series
from ..algebra.decay import Order, on_outcomes
from ..algebra.pauli import confusion
from ..circuits.ancillas import AncillaRules
from ..circuits.gadgets import Gadget
from ..circuits.ir import CLOSE, OPEN, READ, READ_LATE, Ancilla, Gate, Moment, Site, Wire
from ..noise.calibrated import CalibratedModel
from ..noise.model import Model
from .pruning import Sites, every_site, needed_sites
from .tables import NONE_LEFT, Menus, Option, Table, Tables

# Each ancilla doubles a circuit's outcomes, and order "all" has no last term. Past this, it resets.
MOST_ANCILLAS = 4
Block = tuple[int, tuple[Moment, ...]]  # gadgets, and the moment of the circuit that they follow


@dataclass(frozen=True, eq=False)
class Recipe:
    """What is the same throughout one expansion."""

    model: Model
    order: Order
    prune: bool
    ancillas: AncillaRules
    noisy_gadgets: bool = True
    _scheduled: dict[tuple, tuple[Moment, ...]] = field(default_factory=dict, init=False)
    _insides: dict[tuple, tuple[Sites, Tables]] = field(default_factory=dict, init=False)

    @cached_property
    def menus(self) -> Menus:
        return Menus(self.model, self.order, self.prune, self.ancillas)

    @property
    def powers(self) -> int:
        return self.menus.powers

    def inside(
        self, moments: Sequence[Moment], kept: tuple[Wire, ...], zero: frozenset[Wire], unread: Sequence[frozenset]
    ) -> tuple[Sites, Tables]:
        """The sites within a gadget, which are the same wherever the same wires wait for it."""
        key = moments, kept, zero, unread
        if (known := self._insides.get(key)) is None:
            if not self.noisy_gadgets:
                sites = Sites()
            elif self.prune:
                sites = needed_sites(moments, self.model, kept, zero, {}, False)
            else:
                sites = every_site(moments, self.model, kept)
            known = self._insides[key] = sites, Tables(self.menus, sites.places, unread.__getitem__)
        return known

    def schedule(
        self, gadget: Gadget, wires: tuple[Wire, ...], ancilla: Ancilla | None, layer: int, late: bool
    ) -> tuple[Moment, ...]:
        """A gadget's moments, edges included. Equal gadgets share objects, so circuits compare quickly."""
        key = gadget, wires, ancilla, layer, late
        if key not in self._scheduled:
            read = [Gate(READ_LATE if late else READ, (ancilla,))] if ancilla else []
            inside = self.model.arrange(gadget.gates(wires, ancilla) + read, layer)
            span = (*wires, ancilla) if ancilla else wires
            edges = [Moment((Gate(name, span, (ancilla,)),), layer) for name in (OPEN, CLOSE)]
            self._scheduled[key] = (edges[0], *inside, edges[1])
        return self._scheduled[key]


class Scope:
    """The user's circuit, or one gadget inside it, with the sites that follow its moments."""

    def __init__(self, recipe: Recipe, moments: Sequence[Moment], sites: Sites) -> None:
        self.recipe = recipe
        self.moments = moments
        self._sites = sites
        self._inner: dict[tuple, Scope] = {}

    @cached_property
    def _content(self) -> tuple[Sites, Tables]:
        return self._sites, Tables(self.recipe.menus, self._sites.places, self._unread)

    @property
    def sites(self) -> Sites:
        return self._sites

    def remaining_after(self, moment: int) -> float:
        return self.moments[moment].remaining

    def _unread(self, moment: int) -> frozenset[Ancilla]:
        """The ancillas of gadgets that are still under way after this moment."""
        return frozenset()

    def table(self, used: frozenset[Ancilla]) -> Table:
        """``used`` holds the ancillas that earlier gadgets have spent."""
        return self._content[1].given(used, is_outermost=type(self) is Scope)

    def inner(self, option: Option) -> "Scope":
        key = option.site, option.gadget, option.ancilla
        if key not in self._inner:
            self._inner[key] = _GadgetScope(self, option)
        return self._inner[key]

    def only(self, places: list[tuple[int, Site]]) -> "Scope":
        return Scope(self.recipe, self.moments, replace(self.sites, places=places))


class _GadgetScope(Scope):
    def __init__(self, outer: Scope, option: Option) -> None:
        self._outer, self._ancilla = outer, option.ancilla
        self._at, site = outer.sites.places[option.site]
        recipe, layer = outer.recipe, outer.moments[self._at].layer
        self._wires = site.wires
        self.recipe = recipe
        moments = recipe.schedule(option.gadget, site.wires, option.ancilla, layer, self._reads_late())
        super().__init__(recipe, moments, Sites())

    def _reads_late(self) -> bool:
        model, read = self.recipe.model, self.recipe.ancillas.read
        if self._ancilla and read == "quieter" and isinstance(model, CalibratedModel):
            waiting = self._outer.sites.needed_after(self._at)
            return model.late_read_is_quieter(self._ancilla, self.remaining_after(0), waiting)
        return read == "late"

    @cached_property
    def _content(self) -> tuple[Sites, Tables]:
        """The last gadget of a term never needs it."""
        outer = self._outer.sites
        zero = (outer.zero_after(self._at) - set(self._wires)) | {self._ancilla}
        unread = tuple(map(self._unread, range(len(self.moments))))
        return self.recipe.inside(self.moments, tuple(outer.needed_after(self._at)), zero, unread)

    @property
    def sites(self) -> Sites:
        return self._content[0]

    def remaining_after(self, moment: int) -> float:
        return self._outer.remaining_after(self._at)

    def _unread(self, moment: int) -> frozenset[Ancilla]:
        around = self._outer._unread(self._at)
        # The read is the last moment before the closing edge.
        return around | {self._ancilla} if self._ancilla and moment < len(self.moments) - 2 else around


@dataclass(frozen=True)
class Frame:
    """The sites of a scope that are still ahead, and those of the scopes around it."""

    scope: Scope
    next_site: int
    outer: "Frame | None"
    depth: int


@dataclass(frozen=True)
class Insertion:
    depth: int
    moment: int  # in the scope around it
    scope: Scope
    option: Option


@dataclass(frozen=True, eq=False)
class Term:
    """``ratio`` has the axes (power, outcomes of its ancillas). ``log`` covers the sites left behind."""

    insertions: tuple[Insertion, ...]
    frame: Frame
    used: frozenset[Ancilla]
    log: np.ndarray
    ratio: np.ndarray
    parent: "Term | None" = None

    @staticmethod
    def root(scope: Scope) -> "Term":
        powers = scope.recipe.powers
        return Term((), Frame(scope, 0, None, 0), frozenset(), np.zeros(powers), np.eye(powers, 1))

    @property
    def is_last(self) -> bool:
        """Whether one more insertion would be past the order."""
        return len(self.insertions) == self.frame.scope.recipe.order

    def ahead(self) -> Iterator[tuple[Frame, Table, np.ndarray]]:
        """Each open scope from the innermost out, with the log weight gathered on the way to it."""
        frame: Frame | None = self.frame
        log = self.log
        while frame:
            table = frame.scope.table(self.used)
            yield frame, table, log
            log = log + table.log_before[-1] - table.log_before[frame.next_site]
            frame = frame.outer

    def child(self, frame: Frame, table: Table, log: np.ndarray, option: Option) -> "Term":
        scope = frame.scope
        inner = scope.inner(option)
        insertion = Insertion(frame.depth, scope.sites.places[option.site][0], inner, option)
        spent = option.ancilla and not scope.recipe.ancillas.reusable
        ratio = series.multiply(self.ratio[:, :, None], option.ratio[:, None, :])
        used = self.used | {option.ancilla} if spent and option.ancilla else self.used
        if scope.recipe.order == "all" and scope.recipe.ancillas.can_reset and ratio[0].size >= 2**MOST_ANCILLAS:
            used = NONE_LEFT
        return Term(
            (*self.insertions, insertion),
            Frame(inner, 0, Frame(scope, option.site + 1, frame.outer, frame.depth), frame.depth + 1),
            used,
            log + table.log_before[option.site + 1] - table.log_before[frame.next_site],
            ratio.reshape(len(ratio), -1),
            self,
        )

    def lineage(self) -> list["Term"]:
        """From the root to this term, with one more insertion in each."""
        found = [self]
        while parent := found[-1].parent:
            found.append(parent)
        return found[::-1]

    def count_children(self) -> int:
        if self.is_last:
            return 0
        return sum(table.count_from(frame.next_site) for frame, table, _ in self.ahead())

    def children(self) -> Iterator["Term"]:
        for frame, table, log in () if self.is_last else self.ahead():
            for option in table.options[table.first_option[frame.next_site] :]:
                yield self.child(frame, table, log, option)

    def weight(self, log_offset: np.ndarray | float = 0.0) -> np.ndarray:
        """The term's weight, with the axes (power, outcomes of its ancillas)."""
        if self.is_last:
            return self.ratio
        *_, (frame, table, log) = self.ahead()
        total = log + table.log_before[-1] - table.log_before[frame.next_site] + log_offset
        return series.multiply(series.exponential(total)[:, None], self.ratio)

    def blocks(self) -> tuple[Block, ...]:
        """The moments to insert, grouped by the moment of the circuit that they follow."""
        pending = list(reversed(self.insertions))

        def unfold(depth: int) -> list[Moment]:
            moments = []
            for index, moment in enumerate(pending.pop().scope.moments):
                moments.append(moment)
                while pending and pending[-1].depth == depth + 1 and pending[-1].moment == index:
                    moments += unfold(depth + 1)
            return moments

        blocks: dict[int, list[Moment]] = {}
        while pending:
            blocks.setdefault(pending[-1].moment, []).extend(unfold(0))
        return tuple((index, tuple(moments)) for index, moments in blocks.items())


def levels(scope: Scope, limit: int) -> tuple[list[list[Term]], bool]:
    """The terms by their number of insertions, for as long as ``limit`` holds; and whether that is all."""
    found = [[Term.root(scope)]]
    room = limit - 1
    while True:
        count = 0
        for term in found[-1]:
            count += term.count_children()
            if count > room:
                return found, False
        if not count:
            return found, True
        room -= count
        found.append([child for term in found[-1] for child in term.children()])


def undo_late_reads(weight: np.ndarray, blocks: Collection[Block], scope: Scope) -> np.ndarray:
    """Correct a weight, with the axes (power, …, outcomes), for the decay of ancillas that wait for the end."""
    recipe = scope.recipe
    inserted = [(index, moment) for index, moments in blocks for moment in moments]
    gates = [(position, gate) for position, (_, moment) in enumerate(inserted) for gate in moment.gates]
    opened = [gate.params[0] for _, gate in gates if gate.name == OPEN and gate.params[0]]
    for position, gate in gates:
        if gate.name == READ_LATE and isinstance(recipe.model, CalibratedModel) and not recipe.ancillas.reusable:
            stalls = sum(moment.pause for _, moment in inserted[position:])
            waiting = recipe.model.idle(gate.wires[0], scope.remaining_after(inserted[position][0]) + stalls, 0)
            assumed, final = recipe.model.misread_midway(gate.wires[0]), recipe.model.misread(gate.wires[0])
            if (waiting and recipe.noisy_gadgets) or assumed != final:
                undo = np.eye(recipe.powers, 1)[:, :, None] * np.eye(2)
                if waiting and recipe.noisy_gadgets:
                    undo = on_outcomes(waiting.inverse(recipe.order), "Z")
                # The weights already undo a mid-circuit readout error. The final one comes after this decay.
                undo = confusion(assumed) @ undo @ np.linalg.inv(confusion(final))
                split = weight.reshape(len(weight), -1, 2, weight.shape[-1] >> opened.index(gate.wires[0]) + 1)
                weight = series.multiply(undo.swapaxes(1, 2)[:, None], split, np.matmul).reshape(weight.shape)
    return weight
