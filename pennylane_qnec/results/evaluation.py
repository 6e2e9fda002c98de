"""A mitigated QNode's call, taken apart so that it can be inspected."""

from collections.abc import Iterator, Sequence
from typing import Any

import autograd
import numpy as np
import pennylane as qml

from ..errors import QnecError
from ..estimation.features import outcomes_of
from ..estimation.variance import variances
from ..expansion.group import Group
from ..tapes.measurements import FeatureMeans
from ..tapes.reading import unbatch_states
from ..workflow.composition import watched
from ..workflow.job import Apart, Job
from ..workflow.qnode import MitigatedQNode
from ..workflow.runs import Run

Influences = Iterator[tuple[np.ndarray, np.ndarray]]


def require_mitigated(qnode: Any, caller: str) -> MitigatedQNode:
    if not isinstance(qnode, MitigatedQNode):
        raise QnecError(f"{caller} takes a QNode decorated with @qnec.mitigate; got {qnode!r}.")
    return qnode


class Evaluation:
    """The jobs of one call. Nothing runs until `execute`."""

    def __init__(
        self, qnode: MitigatedQNode, args: Sequence[Any], kwargs: dict[str, Any], apart: Apart, **changes: Any
    ) -> None:
        self._parts = qnode.parts()
        self.settings = self._parts.settings
        (self.tape,), _ = qml.transforms.convert_to_numpy_parameters(
            qml.workflow.construct_tape(qnode, level="top")(*args, **kwargs)
        )
        tapes, finish = self._parts.before((self.tape,))
        tapes, _ = qml.transforms.convert_to_numpy_parameters(tapes)
        singles, stack = unbatch_states(tapes)
        self._combine = lambda results: finish(stack(results))[0]
        self.jobs = list(map(self._parts.job_maker(apart, **changes), singles))

    def execute(self) -> None:
        tapes = [job.tapes() for job in self.jobs]
        for job in self.jobs:
            job.give_warnings()
        results = iter(
            qml.execute(
                [tape for own in tapes for tape in own],
                self._parts.running_device(),
                interface=None,
                transform_program=qml.CompilePipeline(*watched(self._parts.after)),
                mcm_method=self._parts.qnode.execute_kwargs["mcm_method"],
            )
        )
        # One entry for each job, entry of its shot vector, and basis.
        self.entries: list[tuple[Job, Run, np.ndarray | None, Any]] = []
        for job, own in zip(self.jobs, tapes, strict=True):
            for copy, data in enumerate(job.split([next(results) for _ in own])):
                self.entries += [(job, run, run.shots[copy], entry) for run, entry in zip(job.runs, data, strict=True)]
        self._sums = [job.weighted_sums(run, _means(job, run, data)) for job, run, _, data in self.entries]

    def values(self, first: int | None = None, sums: Sequence[Any] | None = None) -> Any:
        """What the QNode returns, or what its ``first`` shares alone add up to."""
        remaining = iter(self._sums if sums is None else sums)
        by_job = [[[next(remaining) for _ in job.runs] for _ in range(len(job.budgets) or 1)] for job in self.jobs]
        return self._combine([job.values(own, first) for job, own in zip(self.jobs, by_job, strict=True)])

    @property
    def shares(self) -> int:
        return 1 + max((sums.shape[1] for sums in self._sums), default=1)

    def _jacobians(self, first: int | None) -> list[np.ndarray]:
        """For each entry, the derivative of every number in the result: (number, batch, row, outcome)."""
        if not self._sums:
            return []
        pull, flat = autograd.make_vjp(lambda sums: flatten(self.values(first, list(sums))))(self._sums)
        rows = [pull(unit) for unit in np.eye(len(flat))]
        return [np.array(own) for own in zip(*rows, strict=True)]

    def influences(self, first: int | None) -> Iterator[tuple[Run, np.ndarray | None, np.ndarray, Influences]]:
        """Each group that ran apart, its shots, the results that it bears on, and its circuits' influences."""
        for (job, run, shots, data), jacobian in zip(self.entries, self._jacobians(first), strict=True):
            for batch in range(jacobian.shape[1] if isinstance(run.circuits, Group) else 0):
                affected = np.flatnonzero(jacobian[:, batch].any(axis=(1, 2)))
                own = [np.reshape(entry, (jacobian.shape[1], -1))[batch] for entry in data]
                yield run, shots, affected, _influences(job, run, own, jacobian[affected, batch])

    def variances(self, first: int | None = None) -> np.ndarray:
        """From shots, and from the sampling of circuits, for every number in the result."""
        total = np.zeros((2, len(flatten(self.values()))))
        if any(shots is not None or getattr(run.circuits, "draws", ()) for _, run, shots, _ in self.entries):
            for run, shots, affected, influences in self.influences(first):
                for row, part in zip(total, variances(run.group, influences, shots), strict=True):
                    row[affected] += part
        return total


def _means(job: Job, run: Run, data: Any) -> Any:
    """A wide basis returned its bits; everything else is a distribution already."""
    if not job.is_wide(run):
        return data
    means = []
    for circuit, flat in zip(run.group.circuits, data, strict=True):
        wires = range(circuit.ancillas + run.features.bits)
        bits = np.reshape(flat, (job.tape.batch_size or 1, -1, len(wires)))
        means.append(FeatureMeans(wires=qml.wires.Wires(wires), features=run.features).process_samples(bits, wires))
    return means


def _influences(job: Job, run: Run, data: Sequence[np.ndarray], jacobian: np.ndarray) -> Influences:
    features = run.features
    for circuit, observed in zip(run.group.circuits, data, strict=True):
        if job.is_wide(run):
            rows, counts = np.unique(observed.reshape(-1, circuit.ancillas + features.bits), axis=0, return_counts=True)
            ancillas, frequencies = outcomes_of(rows[:, : circuit.ancillas]), counts / counts.sum()
            slopes = jacobian @ features.of(rows[:, circuit.ancillas :]).T
        else:
            seen = np.flatnonzero(observed)
            ancillas, outcomes = np.divmod(seen, 2**features.bits)
            slopes, frequencies = jacobian[:, :, outcomes], observed[seen]
        yield (slopes * circuit.weight[:, ancillas]).sum(axis=1), frequencies


def flatten(result: Any) -> Any:
    if isinstance(result, tuple | list):
        return qml.math.concatenate([flatten(entry) for entry in result])
    return qml.math.reshape(result, (-1,))


def shaped_like(result: Any, flat: np.ndarray) -> Any:
    """The inverse of `flatten`."""
    if not isinstance(result, tuple | list):
        return flat.reshape(np.shape(result))[()]
    parts = np.split(flat, np.cumsum([len(flatten(entry)) for entry in result])[:-1])
    return tuple(shaped_like(entry, part) for entry, part in zip(result, parts, strict=True))
