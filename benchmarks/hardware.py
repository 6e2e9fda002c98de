"""qnec.ibm under the full noise of fake IBM backends, and its speed beside the stock device.

This inverts the simulator's own noise model. Real hardware will gain less.
"""

import argparse
import time
import warnings
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from common import Targets, circuits, geometric_mean, print_table, timed
from qiskit_ibm_runtime import SamplerV2, fake_provider

import pennylane_qnec as qnec


def triangle() -> None:
    """No IBM device links three qubits to each other."""
    qml.H(0)
    qml.CNOT([0, 1])
    qml.CNOT([1, 2])
    circuits.zz_rotation(0.6, 2, 0)
    qml.CNOT([0, 2])


CASES = {
    "X, then 64 H": circuits.Case(partial(circuits.hadamards, 65), qml.Z(0), 1),
    "X X, then 15 CZ": circuits.Case(circuits.repeated_cz, circuits.parity(2), 2),
    "GHZ parity": circuits.Case(partial(circuits.ghz_parity, 4), circuits.parity(4), 4),
    "ansatz": circuits.ACCURACY_SUITE["ansatz"],
    "routed triangle": circuits.Case(triangle, qml.X(0) @ qml.X(1) @ qml.Z(2), 3),
}


def zne_errors(case: circuits.Case, device: Any, shots: int) -> dict[str, float]:
    """PennyLane's ZNE at scales 1, 3 and 5. It does not correct readout."""
    tape = qml.workflow.construct_tape(case.qnode(device, shots // 3))()
    scales = [1, 3, 5]
    values = np.array(qml.execute([qml.noise.fold_global(tape, scale)[0][0] for scale in scales], device))
    fits = {
        "linear": qml.noise.poly_extrapolate(scales, values, 1),
        "Richardson": qml.noise.richardson_extrapolate(scales, values),
        "exponential": qml.noise.exponential_extrapolate(np.array(scales), values, asymptote=0.0),
    }
    return {name: abs(float(value) - case.ideal) for name, value in fits.items()}


def gains(name: str, shots: int, targets: Targets) -> None:
    backend, rows = getattr(fake_provider, name)(), []
    for label, case in CASES.items():
        device = qml.device("qnec.ibm", wires=case.wires, backend=backend, seed=0, progress=False)
        raw = case.qnode(device, shots)
        full = qnec.report(qnec.mitigate(raw))()
        relaxation = qnec.mitigate(raw, noise=device.calibration.noise(gate_errors=False, readout=False))()
        # An error that is small by luck must not count as a gain.
        error = max(abs(full.mitigated - case.ideal), full.stderr)
        raw_error = abs(full.raw - case.ideal)
        zne = min(zne_errors(case, device, shots).values())
        rows.append([label, raw_error, abs(relaxation - case.ideal), zne, error, raw_error / error])
    print_table([f"Error on {name}", "raw", "T1 and T2 only", "best ZNE fit", "whole calibration", "gain"], rows)
    targets.check(f"{name}: raw error over ours, geometric mean", geometric_mean(row[-1] for row in rows), least=5)


def batching(targets: Targets) -> None:
    jobs, run = [], SamplerV2.run
    SamplerV2.run = lambda *args, **options: jobs.append(1) or run(*args, **options)
    # A fake backend that has run keeps its whole noise model, which would slow the other device's simulation.
    theirs, own = fake_provider.FakePerth(), fake_provider.FakePerth()
    stock = qml.device("qiskit.remote", wires=4, backend=theirs, initial_layout=[1, 3, 2, 5], optimization_level=0)
    ours = qml.device("qnec.ibm", wires=2, backend=own, initial_layout=[1, 3], progress=False)
    for label, noise in (
        ("whole calibration", ours.noise),
        ("T1 and T2 only", ours.calibration.noise(None, False, False)),
    ):
        seconds = []
        for device in (stock, ours):
            jobs.clear()
            mitigated = qnec.mitigate(CASES["X X, then 15 CZ"].qnode(device, 100_000), noise=noise)
            seconds.append(timed(mitigated, time.perf_counter)[1])
        targets.check(f"15 CZ, {label}: jobs", len(jobs), most=3)
        targets.check(f"15 CZ, {label}: the stock device's time over ours", seconds[0] / seconds[1], least=10)

    @qnec.mitigate
    @qml.qnode(ours, shots=10_000)
    def cost(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        circuits.brickwork(angles)
        return qml.expval(qml.Z(0) @ qml.Z(1))

    jobs.clear()
    qml.GradientDescentOptimizer().step(cost, qml.numpy.array(np.linspace(0.1, 1.5, 8).reshape(4, 2)))
    targets.check("A training step with 8 parameters: jobs", len(jobs), most=6)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--backends", nargs="*", default=["FakePerth", "FakeFez"])
    parser.add_argument("--shots", type=int, default=400_000)
    parser.add_argument("--no-batching", action="store_true", help="leave out the comparison with the stock device")
    options, targets = parser.parse_args(), Targets()
    warnings.simplefilter("ignore", qnec.QnecWarning)
    for name in options.backends:
        gains(name, options.shots, targets)
    if not options.no_batching:
        batching(targets)
    targets.finish()


if __name__ == "__main__":
    main()
