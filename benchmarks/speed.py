"""The speed of qnec.mixed, as ratios within one run.

A peer's time for a group is scaled up from SAMPLE of its circuits, spread evenly over the group.
Our times are those of a training loop: the first call, which fills the caches, is shown apart.
"""

import resource
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np
import pennylane as qml
from common import Targets, circuits, print_table, seconds
from pennylane import numpy as pnp

import pennylane_qnec as qnec

SAMPLE = 6
TAU = 0.0005
Prepared = Callable[[], object]


def brickwork(wires: int, depth: int, **settings: Any) -> tuple[qml.QNode, np.ndarray]:
    """The observable covers every wire, so the light cone saves nothing."""

    @qml.qnode(qml.device("qnec.mixed", noise=qnec.amplitude_damping(TAU)))
    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        circuits.brickwork(angles)
        return qml.expval(qml.sum(*map(qml.Z, range(wires))))

    angles = np.random.default_rng(0).uniform(0, np.pi, (depth // 2, wires))
    return qnec.mitigate(circuit, **settings) if settings else circuit, angles


def in_layers(tape: qml.tape.QuantumScript) -> list[list[qml.operation.Operator]]:
    """The peers get each ancilla's measurement deferred, which is their quickest way."""
    depth, layers = dict.fromkeys(tape.wires, 0), {}
    for op in tape.operations:
        level = max(depth[wire] for wire in op.wires) + (op.name != "Barrier")
        depth.update(dict.fromkeys(op.wires, level))
        if op.name not in ("Barrier", "MidMeasureMP"):
            layers.setdefault(level, []).append(op)
    return [layers[level] for level in sorted(layers)]


def on_default_mixed(tape: qml.tape.QuantumScript, tau: float) -> Prepared:
    damping = [qml.AmplitudeDamping(-np.expm1(-tau), wire) for wire in tape.wires]
    noisy = tape.copy(operations=[op for layer in in_layers(tape) for op in layer + damping])
    return lambda: qml.execute([noisy], qml.device("default.mixed"))


def on_aer(tape: qml.tape.QuantumScript, tau: float) -> Prepared:
    from qiskit import QuantumCircuit
    from qiskit_aer import AerSimulator
    from qiskit_aer.noise import amplitude_damping_error

    circuit, damping = QuantumCircuit(len(tape.wires)), amplitude_damping_error(-np.expm1(-tau)).to_quantumchannel()
    names, kraus = {"RY": "ry", "CZ": "cz", "CNOT": "cx", "PauliZ": "z"}, damping.to_instruction()
    for layer in in_layers(tape):
        for op in layer:
            getattr(circuit, names[op.name])(*map(float, op.data), *op.wires)
        for wire in tape.wires:
            circuit.append(kraus, [wire])
    circuit.save_probabilities()
    simulator = AerSimulator(method="density_matrix")
    return lambda: simulator.run(circuit, shots=1).result().data()["probabilities"]


def group_seconds(qnode: qml.QNode, args: Sequence[Any], peer: Callable, tau: float) -> float:
    tapes, _ = qml.workflow.construct_batch(qnode)(*args)
    picks = np.linspace(0, len(tapes), SAMPLE, endpoint=False) + len(tapes) / SAMPLE / 2
    return len(tapes) * float(np.mean([seconds(peer(tapes[int(pick)], tau), 1) for pick in picks]))


def gigabytes_at_11_qubits() -> float:
    qnode, angles = brickwork(11, 20, order=1)
    qnode(angles)
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main() -> None:
    targets, times = Targets(), []

    def timed(name: str, call: Prepared) -> float:
        start = time.perf_counter()
        call()
        first = time.perf_counter() - start
        times.append((name, first, seconds(call, 2 if first > 1 else 5)))
        return times[-1][2]

    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        targets.check(
            "Peak memory of first order on 11 qubits, GB", pool.submit(gigabytes_at_11_qubits).result(), most=2
        )

    tau = circuits.strength(0.2)
    case, device = circuits.ACCURACY_SUITE["qaoa"], qml.device("qnec.mixed", noise=qnec.amplitude_damping(tau), seed=0)
    qaoa = qnec.mitigate(case.qnode(device))
    ratio = group_seconds(qaoa, (), on_default_mixed, tau) / timed("QAOA, first order", qaoa)
    targets.check("QAOA, first order: default.mixed's time over ours", ratio, least=100)
    unbiased = qnec.mitigate(case.qnode(device, 200_000), order="all", seed=0)
    ratio = group_seconds(unbiased, (), on_default_mixed, tau) / timed('QAOA, order="all", 200,000 shots', unbiased)
    targets.check('QAOA, order="all" with shots: default.mixed\'s time over ours', ratio, least=20)

    for wires in (8, 10):
        (raw, angles), name = brickwork(wires, 20), f"{wires} qubits, depth 20"
        first, second = (brickwork(wires, 20, order=order)[0] for order in (1, 2))
        one_run, one, two = (
            timed(f"{name}, {kind}", lambda qnode=qnode, angles=angles: qnode(angles))
            for kind, qnode in (("raw", raw), ("first order", first), ("second order", second))
        )
        aer = seconds(on_aer(qml.workflow.construct_tape(raw)(angles), TAU), 2)
        targets.check(f"{name}, raw: Aer's time over ours", aer / one_run, least=1)
        if wires == 8:
            targets.check(
                f"{name}, first order: Aer's time over ours",
                group_seconds(first, [angles], on_aer, TAU) / one,
                least=200,
            )
        targets.check(f"{name}: first order, in raw runs", one / one_run, most=10)
        targets.check(f"{name}: second order, in raw runs", two / one_run, most=50)

        def cost(trained: Any, angles: np.ndarray = angles, qnode: qml.QNode = first) -> Any:
            return qnode(pnp.concatenate([trained, angles.ravel()[50:]]).reshape(angles.shape))

        start = pnp.array(angles.ravel()[:50], requires_grad=True)
        gradient = timed(f"{name}, gradient", lambda cost=cost, start=start: qml.grad(cost)(start))
        targets.check(f"{name}: a gradient over 50 parameters, in mitigated runs", gradient / one, most=6)

    shallow, deep = (brickwork(8, depth, order=1) for depth in (16, 160))
    targets.check(
        "8 qubits: depth 160 over depth 16",
        seconds(lambda: deep[0](deep[1])) / seconds(lambda: shallow[0](shallow[1])),
        most=12,
    )
    print_table(["Seconds", "First call", "Later calls"], times)
    targets.finish()


if __name__ == "__main__":
    main()
