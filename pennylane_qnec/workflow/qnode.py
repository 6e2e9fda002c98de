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
from .job import Apart, Job
from .profile import Surroundings, adds_channels, kind_of
from .settings import Settings

Batch = tuple[Sequence[QuantumScript], Callable[[Sequence[Any]], Any]]

_REWRITERS = frozenset(
    [
        "compile",
        "cancel_inverses",
        "commute_controlled",
        "merge_rotations",
        "single_qubit_fusion",
        "undo_swaps",
        "remove_barrier",
        "pattern_matching_optimization",
        "match_controlled_iX_gate",
        "match_relative_phase_toffoli",
        "transpile",
        "decompose",
        "clifford_t_decomposition",
        "unitary_to_rot",
        "simplify",
        "_simplify_transform",
        "map_wires",
        "_map_wires_transform",
        "mitigate_with_zne",
        "fold_global",
    ]
)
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
                replace_transform(pipeline, index, with_owner(bound, self))
        return pipeline

    def position(self) -> int | None:
        """Where ``mitigate`` stands in the pipeline."""
        owned = (i for i, bound in enumerate(self.compile_pipeline) if isinstance(bound.kwargs.get("device"), Owner))
        return next(owned, None)

    def parts(self) -> tuple[qml.CompilePipeline, Settings, qml.CompilePipeline]:
        """The transforms before ``mitigate``, its settings, and the transforms after it."""
        pipeline, index = self.compile_pipeline, self.position()
        if index is None:
            raise QnecError(
                "qnec.mitigate has been dropped from this QNode, as qml.add_noise(level='top') does to every "
                "earlier transform. Leave level= out."
            )
        options = {name: value for name, value in pipeline[index].kwargs.items() if name != "device"}
        return pipeline[:index], Settings(**options), pipeline[index + 1 :]

    def surroundings(self) -> Surroundings:
        # PennyLane 0.45 gets it wrong, with no error, when a gate has a parameter that is not trained.
        if self.diff_method == "adjoint" and kind_of(self.device) != "qnec.mixed":
            raise QnecError(
                "The group's circuits end in probabilities, for which PennyLane's adjoint method can give wrong "
                "gradients. Use diff_method='backprop' or 'parameter-shift'."
            )
        later = tuple(self.parts()[2])
        for bound in later:
            name = bound.tape_transform.__name__
            if name in _REWRITERS:
                raise QnecError(
                    f"{name} comes after qnec.mitigate, so it would rewrite the group's circuits, and what runs "
                    f"would not be what was modelled. Apply {name} first: put @qnec.mitigate above it."
                )
            if bound.classical_cotransform or bound.is_final_transform:
                raise QnecError(
                    f"{name} cannot follow qnec.mitigate, which needs the circuits' own results. For "
                    "gradients, set diff_method= on the QNode and use qml.grad or qml.jacobian."
                )
        return Surroundings(self.device, later, self.execute_kwargs.get("mcm_method"))

    def job_maker(self, apart: Apart = "never", **changes: Any) -> Callable[[QuantumScript], Job]:
        settings, around = replace(self.parts()[1], **changes), self.surroundings()
        shortcut = self.diff_method in _KEEP_THE_GATES
        return lambda tape: Job(tape, settings, around, shortcut, apart)

    def running_device(self) -> Any:
        return stock.pinned(self.device, self.parts()[1].noise) if kind_of(self.device) != "qnec.ibm" else self.device

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        before, _, after = self.parts()
        plain = qml.QNode.__copy__(self)
        if any(bound.tape_transform.__name__ in _METRICS for bound in after):
            # An optimizer's metric only shapes its steps, and the raw circuit's is positive semidefinite.
            plain.compile_pipeline.pop(len(before))
        else:
            replace_transform(plain.compile_pipeline, len(before), BoundTransform(_expand, (self.job_maker(),)))
            plain.device = self.running_device()
        return plain(*args, **kwargs)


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


def with_owner(bound: BoundTransform, qnode: MitigatedQNode) -> BoundTransform:
    return BoundTransform(qml.transform(bound.tape_transform), (), {**bound.kwargs, "device": Owner(qnode)})


def replace_transform(pipeline: qml.CompilePipeline, index: int, bound: BoundTransform) -> None:
    pipeline.pop(index)
    pipeline.insert(index, bound)
