"""What is known of the noise, as it applies to one circuit."""

from functools import cached_property

import numpy as np
from scipy import sparse

from ..twirling.cliffords import Floats, anticommuting, symplectic
from .fit import Posterior, covering
from .paths import Paths
from .sources import PauliErrors


class CircuitRates:
    """A posterior, extended to every source of one circuit's errors. With no posterior, the calibration alone."""

    def __init__(self, errors: PauliErrors, posterior: Posterior | None) -> None:
        self.errors, self.posterior = errors, covering(posterior, errors.sources)
        sources = np.array([self.posterior.position[source] for source in errors.sources])[errors.source]
        shape = len(sources), len(self.posterior.factors)
        self._published = sparse.csr_array((errors.published, (np.arange(len(sources)), sources)), shape=shape)

    @cached_property
    def of_errors(self) -> Floats:
        """The most likely rate of each error."""
        return self._published @ self.posterior.factors

    def hits(self, paths: Paths) -> sparse.csr_array:
        """By (path, error), 1 where the error flips the path."""
        return anticommuting(symplectic(paths.letters), self.errors.strings)

    def decays(self, paths: Paths) -> sparse.csr_array:
        """By (path, source). This matrix times the sources' factors is minus the logarithm of each path's fidelity."""
        return self.decays_of(self.hits(paths))

    def decays_of(self, hits: sparse.csr_array) -> sparse.csr_array:
        """The same, from the `hits` of paths, or of mixtures of paths."""
        return 2 * (hits @ self._published)
