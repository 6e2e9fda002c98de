"""What a learning QNode keeps from one call to the next."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from datetime import UTC, datetime
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pennylane.devices import Device

from ..adapters.base import Adapter
from ..errors import warn
from ..learning.fit import Posterior
from ..learning.learned import LearnedNoise
from ..learning.outliers import Place, outliers
from ..learning.readings import Check
from ..learning.sources import Source
from ..noise.choices import Noise
from ..pec.experiment import Scatter
from ..settings import Seed

_MOSTLY_KNOWN = 0.75


@dataclass(eq=False)
class Memory:
    """What is known of one device.

    Attributes:
        start: the model from which learning began. It stays as it was first found, so that a new calibration does
            not move the circuit to other qubits.
        noise: what has been learned since.
        circuits: a method's own cache of prepared circuits.
        scatter: for such a circuit, how its results scattered when it last ran.
        evaluations: how many experiments have run, which keeps seeded ones apart.
        most_shots: the most that one value had in any of them.
        at_start: what was known when each call that is under way began, so that no circuit moves in mid-call.
    """

    device: Device | None
    start: Noise | None
    noise: LearnedNoise | None
    circuits: dict[Hashable, Any] = field(default_factory=dict)
    scatter: WeakKeyDictionary[object, Scatter] = field(default_factory=WeakKeyDictionary)
    evaluations: int = 0
    most_shots: int = 0
    at_start: list[Posterior | None] = field(default_factory=list)
    _bad_places: dict[Place, float] = field(default_factory=dict)

    @property
    def posterior(self) -> Posterior | None:
        return self.noise._posterior if self.noise else None

    def bad_places(self) -> dict[Place, float]:
        """The `outliers` of all earlier calls. They are kept, since a place that is left gets no more probes."""
        if posterior := self.at_start[0] if self.at_start else self.posterior:
            for place, factor in outliers(posterior).items():
                self._bad_places[place] = max(factor, self._bad_places.get(place, 1))
        return self._bad_places

    def knows(self, published: Mapping[Source, float]) -> bool:
        """Whether earlier probes ran where most of this noise is."""
        met = {source[:2] for source in self.posterior.position} if self.posterior else set()
        known = sum(rate for source, rate in published.items() if source[:2] in met)
        return bool(met) and known >= _MOSTLY_KNOWN * sum(published.values())

    def require_known(self, published: Mapping[Source, float]) -> None:
        if not self.knows(published):
            warn(
                "Much of this circuit runs on gates or qubits whose noise was not learned, so only the starting "
                "model is cancelled there. Add learn=True."
            )

    def generator(self, seed: Seed, adapter: Adapter) -> np.random.Generator:
        """New for each evaluation, and the same again when a seeded program or a journal is rerun."""
        if seed is None or isinstance(seed, np.random.Generator | np.random.BitGenerator):
            return np.random.default_rng(adapter.sampling_seed() if seed is None else seed)
        return np.random.default_rng([int(np.random.default_rng(seed).integers(2**63)), self.evaluations])

    def remember(self, posterior: Posterior, published: Mapping[Source, float], check: Check) -> None:
        assert self.start is not None
        self.noise = LearnedNoise(self.start, posterior, published, check, datetime.now(UTC))


def warn_if_failed(check: Check | None) -> None:
    """For a plain call, which has no report to show its check."""
    if check and not check.passed:
        warn(verdict(check))


def verdict(check: Check) -> str:
    compared = f"{check.answers} known answers that it had not seen"
    if check.passed:
        return f"The learned noise agrees with {compared} (χ² of {check.misfit:.2f} each)."
    if check.fits:
        return (
            f"The noise has drifted: the learned model disagrees with {compared}. The earlier probes now "
            "count for little, so this result is less precise, and the next few calls will refine it."
        )
    return (
        f"The learned noise fails its test on {compared} (χ² of {check.misfit:.1f} each, where 1 is expected). "
        "The device has errors that the model cannot hold, so the result may be off by more than its error bar. "
        "Try other qubits, a shorter circuit or, for a model of your own, one with more kinds of noise."
    )
