"""A QNode that keeps ``mitigate`` informed of its device and of the transforms around it."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pennylane as qml
from pennylane.tape import QuantumScript
from pennylane.transforms.core import BoundTransform

from ..errors import QnecError
from ..hardware import stock
from ..tapes.reading import unbatch_states
from .composition import require_faithful_gradients, require_faithful_transforms, watched
from .job import Apart, Job
from .profile import STOCK, Surroundings, adds_channels, device_transforms, kind_of
from .settings import Settings

Batch = tuple[Sequence[QuantumScript], Callable[[Sequence[Any]], Any]]

_METRICS = frozenset({"metric_tensor", "_expand_metric_tensor", "adjoint_metric_tensor"})
_KEEP_THE_GATES = (None, "best", "backprop", "adjoint", "device", "parameter-shift", "finite-diff", "spsa")


@dataclass(frozen=True, eq=False)
class Owner:
    """Stands for ``device=`` in a QNode's pipeline, so that the device is looked up when it is needed."""

    qnode: "MitigatedQNode"

    def __repr__(self) -> str:
        return str(self.qnode.device.name)


def expand(tape: QuantumScript, make_job: Callable[[QuantumScript], Job]) -> Batch:
    """The tapes to run for one tape, and their post-processing."""
    singles, stack = unbatch_states(tape)
    jobs = list(map(make_job, singles))
    for job in jobs:
        job.give_warnings()
    tapes = [job.tapes() for job in jobs]

    def finish(results: Sequence[Any]) -> Any:
        remaining = iter(results)
        return stack([job.finish([next(remaining) for _ in own]) for job, own in zip(jobs, tapes, strict=True)])

    return [tape for own in tapes for tape in own], finish


_expand = qml.transform(expand)


class MitigatedQNode(qml.QNode):
    """Its pipeline holds the real transform, so that drawings and specs show the circuit group.

    A call runs a plain copy instead, in which qnec.mixed may take whole groups, and in which a Qiskit
    device has its transpiler pinned.
    """

    @classmethod
    def adopt(cls, qnode: qml.QNode) -> "MitigatedQNode":
        qnode.__class__ = cls
        return qnode

    def __copy__(self) -> "MitigatedQNode":
        return self.adopt(super().__copy__())

    def update(self, **kwargs: Any) -> "MitigatedQNode":
        return self.adopt(super().update(**kwargs))

    @property
    def compile_pipeline(self) -> qml.CompilePipeline:
        pipeline = super().compile_pipeline
        for index, bound in enumerate(list(pipeline)):
            owner = bound.kwargs.get("device")
            if isinstance(owner, Owner) and owner.qnode is not self:  # PennyLane copied it from another QNode
                pipeline.pop(index)
                pipeline.insert(index, _with_owner(bound, self))
        return pipeline

    def _position(self) -> int:
        """Where ``mitigate`` stands in the pipeline."""
        for index, bound in enumerate(self.compile_pipeline):
            if isinstance(bound.kwargs.get("device"), Owner):
                return index
        raise QnecError(
            "qnec.mitigate has been dropped from this QNode, as qml.add_noise(level='top') does to every "
            "earlier transform. Leave level= out."
        )

    def parts(self) -> "Parts":
        pipeline, index = self.compile_pipeline, self._position()
        options = {name: value for name, value in pipeline[index].kwargs.items() if name != "device"}
        return Parts(self, pipeline[:index], Settings(**options), pipeline[index + 1 :])

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        parts = self.parts()
        plain = qml.QNode.__copy__(self)
        pipeline, index = plain.compile_pipeline, len(parts.before)
        if any(bound.tape_transform.__name__ in _METRICS for bound in parts.after):
            # An optimizer's metric only shapes its steps, and the raw circuit's is positive semidefinite.
            pipeline.pop(index)
        else:
            while len(pipeline) > index:
                pipeline.pop()
            pipeline.extend([BoundTransform(_expand, (parts.job_maker(),)), *watched(parts.after)])
            plain.device = parts.running_device()
        return plain(*args, **kwargs)


@dataclass(frozen=True, eq=False)
class Parts:
    """A mitigated QNode's pipeline: the transforms before ``mitigate``, its settings, and those after it."""

    qnode: MitigatedQNode
    before: qml.CompilePipeline
    settings: Settings
    after: qml.CompilePipeline

    def surroundings(self) -> Surroundings:
        qnode = self.qnode
        require_faithful_gradients(qnode.diff_method, qnode.device)
        require_faithful_transforms(self.after, qnode.device)
        return Surroundings(qnode.device, tuple(self.after), qnode.execute_kwargs.get("mcm_method"), qnode.diff_method)

    def job_maker(self, apart: Apart = "never", **changes: Any) -> Callable[[QuantumScript], Job]:
        settings = replace(self.settings, **changes) if changes else self.settings
        around = self.surroundings()
        shortcut = around.diff_method in _KEEP_THE_GATES
        return lambda tape: Job(tape, settings, around, shortcut, apart)

    def running_device(self) -> Any:
        device = self.qnode.device
        return _pinned(device, self.settings.noise) if kind_of(device) in STOCK else device


def _pinned(device: Any, noise: Any) -> Any:
    """Pin the Qiskit device inside any transforms, and apply those again."""
    if not device_transforms(device):
        return stock.pinned(device, noise)
    result = device.transform(_pinned(device.original_device, noise), *device.targs, **device.tkwargs)
    result.tracker = device.tracker
    return result


def with_mitigation(qnode: qml.QNode, transform: Any, options: dict[str, Any]) -> MitigatedQNode:
    if isinstance(qnode, MitigatedQNode):
        raise QnecError("This QNode is already mitigated. Apply qnec.mitigate once, with a higher order if need be.")
    mitigated = MitigatedQNode.adopt(copy.copy(qnode))
    pipeline = mitigated.compile_pipeline
    index = len(pipeline)
    # Noise that a transform adds must reach the gadgets too, as it would on a device.
    while index and _is_the_noise(pipeline[index - 1], options["noise"], qnode.device):
        index -= 1
    pipeline.insert(index, BoundTransform(transform, (), {**options, "device": Owner(mitigated)}))
    return mitigated


def _is_the_noise(bound: BoundTransform, noise: Any, device: Any) -> bool:
    if noise is not None:
        return adds_channels(bound)
    return bound.tape_transform is qml.add_noise.tape_transform and getattr(device, "noise", None) is None


def _with_owner(bound: BoundTransform, qnode: MitigatedQNode) -> BoundTransform:
    return BoundTransform(qml.transform(bound.tape_transform), (), {**bound.kwargs, "device": Owner(qnode)})
