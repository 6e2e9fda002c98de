"""`learn=True` in use: H₂ trained under noise that drifts, a bad link, `precision=`, gradients, and a misstated T1."""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path
from unittest import mock

import numpy as np
import pennylane as qml
import small_circuits
from accuracy import SHOTS, pennylane_zne
from cases import Case
from common import Targets, circuits, geometric_mean, print_table, rms
from hidden_noise import with_hidden_noise, worsen_link
from learning_h2 import EXACT, WIRES, energy
from qiskit.providers import BackendV2
from qiskit_ibm_runtime import SamplerV2
from qiskit_ibm_runtime.fake_provider import FakeFez
from sampler_service import answering
from suites import Setting, plain_backend
from wide_noise import with_wide_noise

import pennylane_qnec as qnec

STEPS, SETTLED, AFTER_DRIFT, SHOTS_A_BASIS = 12, 7, 5, 20_000
STEPS_WITH_A_BAD_LINK = 6


def on(backend: BackendV2, wires: int, seed: int) -> qml.devices.Device:
    return qml.device("qnec.ibm", wires, backend, optimization_level=3, seed=seed, progress=False)


def training(seed: int, targets: Targets) -> None:
    backend = with_hidden_noise(FakeFez, seed)
    raw = qml.QNode(energy, on(backend, WIRES, seed), shots=SHOTS_A_BASIS)
    mitigated, optimizer = qnec.mitigate(raw, learn=True), qml.GradientDescentOptimizer(0.4)
    angle, errors, alarms = qml.numpy.array(1.0), [], []
    for step in range(STEPS + AFTER_DRIFT):
        if step == STEPS:
            raw_error = abs(float(raw(angle)) - EXACT)
            backend.drift(seed + 1000)
        with warnings.catch_warnings(record=True) as caught, answering(backend):
            warnings.simplefilter("always", qnec.QnecWarning)
            angle, value = optimizer.step_and_cost(mitigated, angle)
        errors.append(float(value) - EXACT)
        alarms.append(any("drifted" in str(own.message) for own in caught))
    plan, trained = qnec.plan(mitigated)(angle), raw_error / rms(errors[SETTLED:STEPS])
    targets.check(f"Raw error ({raw_error:.3f}) over ours, once trained", trained, least=10)
    targets.check("Probes' share of a later call", plan.probe_shots / plan.shots, most=0.2)
    targets.check("False alarms", sum(alarms[:STEPS]), most=0)
    targets.check("Steps until the drift is seen", [*alarms[STEPS:], True].index(True) + 1, most=3)
    recovered = abs(float(raw(angle)) - EXACT) / rms(errors[STEPS + 2 :])
    targets.check("Raw error over ours, from the third step after it", recovered, least=10)


def layered(angle: float) -> qml.measurements.ExpectationMP:
    for _ in range(3):
        for wire in range(WIRES):
            qml.RY(angle, wire)
        for wire in range(WIRES - 1):
            qml.CZ([wire, wire + 1])
    return qml.expval(qml.sum(*map(qml.Z, range(WIRES))))


def bad_link(cost: Callable, seeds: range, targets: Targets) -> None:
    """One of the links that the compiled circuit uses is made ten times worse."""
    steps = []
    for seed in seeds:
        backend = with_hidden_noise(FakeFez, seed)
        mitigated = qnec.mitigate(qml.QNode(cost, on(backend, WIRES, seed), shots=4000), learn=True, max_circuits=400)
        angle, optimizer = qml.numpy.array(1.0), qml.GradientDescentOptimizer(0.4)
        links = [op.wires for op in qml.workflow.construct_batch(mitigated)(angle)[0][0].operations if op.name == "CZ"]
        link, last = {qubit.label for qubit in links[seed % len(links)]}, 0
        worsen_link(backend, link, 10)
        for step in range(1, STEPS_WITH_A_BAD_LINK + 1):
            last = step if link <= set(qnec.plan(mitigated)(angle).qubits) else last
            with answering(backend):
                angle = optimizer.step(mitigated, angle)
        steps.append(last)
    targets.check(f"{cost.__name__}: the last step on a link that is ten times worse, {steps}", max(steps), most=3)


def precision(seeds: range, other: Path | None, targets: Targets) -> None:
    """First calls on the small circuits, with targets of 0.005 and 0.01 in turn."""
    runs = []
    for seed in seeds:
        backend, wanted = plain_backend(Setting("FakeFez", seed, other)), (0.005, 0.01)[seed % 2]
        for case in small_circuits.drawn(seed).values():
            with answering(backend):
                runs.append(_to_a_precision(case, on(backend, case.wires, seed), wanted, learn=True))
    _check_precision("learn=True", runs, targets)


def precision_with_gadgets(seeds: range, targets: Targets) -> None:
    """The same under amplitude damping. With learn=True, the starting model has two thirds of the device's."""
    noise = qnec.amplitude_damping(0.003)
    for name, options in {
        "order=2": {"order": 2},
        "order='auto'": {"order": "auto"},
        "order='all'": {"order": "all"},
        "learned strengths": {"noise": qnec.amplitude_damping(0.002), "learn": True},
    }.items():
        runs = []
        for seed in seeds:
            device, wanted = qml.device("qnec.mixed", noise=noise, seed=seed), (0.005, 0.01)[seed % 2]
            cases = small_circuits.drawn(seed).values()
            runs += [_to_a_precision(case, device, wanted, seed=seed, **options) for case in cases]
        _check_precision(name, runs, targets)


def _to_a_precision(case: Case, device: qml.devices.Device, wanted: float, **options: object) -> list[float]:
    """The standard error over the precision, the error over the standard error, and the jobs."""
    with qml.Tracker(device) as tracker:
        result = qnec.report(qnec.mitigate(case.qnode(device, 10**7), precision=wanted, **options))()
    jobs = tracker.totals.get("jobs") or tracker.totals["batches"]
    return [result.stderr / wanted, abs(result.mitigated - case.ideal) / result.stderr, jobs]


def _check_precision(name: str, runs: list[list[float]], targets: Targets) -> None:
    ratios, scores, jobs = np.transpose(runs)
    print(f"{name}: standard error over precision:", np.sort(ratios).round(2))
    within = np.mean((ratios >= 0.7) & (ratios <= 1.1))
    targets.check(f"precision=, {name}: the share of {len(runs)} runs within 0.7 to 1.1 times it", within, least=0.9)
    targets.check(f"precision=, {name}: coverage", np.mean(scores < 2), least=0.9)
    targets.check(f"precision=, {name}: the most jobs", jobs.max(), most=3)


def shallow_gradient(seed: int, targets: Targets) -> None:
    """Two layers of RY around CZ gates on a chain of 20 qubits, whose cost is the sum of a Z on each."""

    def circuit(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        for layer in angles:
            for wire, angle in enumerate(layer):
                qml.RY(angle, wire)
            for wire in (*range(0, 19, 2), *range(1, 19, 2)):
                qml.CZ([wire, wire + 1])
        return qml.expval(qml.sum(*map(qml.Z, range(20))))

    backend, angles = with_wide_noise(FakeFez, seed), qml.numpy.array(np.random.default_rng(seed).normal(0, 1, (2, 20)))
    device = on(backend, 20, seed)
    mitigated = qnec.mitigate(qml.QNode(circuit, device, shots=10_000), learn=True)
    backend.strings = [[qubit] for qubit in qnec.plan(mitigated)(angles).qubits]
    plan = qnec.plan(mitigated, gradient=True)(angles)
    with answering(backend), qml.Tracker(device) as tracker:
        errors = qml.grad(mitigated)(angles) - qml.grad(qml.QNode(circuit, qml.device("lightning.qubit")))(angles)
    shots = tracker.totals["shots"]
    error = rms(errors.flat)
    print(f"An RMS error of {error:.4f} for {shots:,} shots, so 0.01 would take {shots * (error / 0.01) ** 2:,.0f}.")
    targets.check("A gradient's planned shots over those spent", plan.shots / shots, least=0.9, most=1.1)
    targets.check("The same for its seconds", plan.qpu_seconds / device.qpu_seconds, least=0.9, most=1.1)


def what_is_sent(targets: Targets) -> None:
    device = on(with_hidden_noise(FakeFez, 0), WIRES, 0)
    mitigated, angle = qnec.mitigate(qml.QNode(energy, device, shots=10_000), learn=True), qml.numpy.array(0.2)
    with mock.patch.object(SamplerV2, "run", autospec=True, side_effect=SamplerV2.run) as sent:
        mitigated(angle)
        circuits_sent = [
            getattr(pub, "circuit", None) or pub[0] for call in sent.call_args_list for pub in call.args[1]
        ]
        targets.check("Qiskit instructions in a first energy", sum(map(len, circuits_sent)), most=40_000)
        targets.check("Jobs for it", sent.call_count, most=2)
        sent.reset_mock()
        mitigated(angle)
        targets.check("Jobs for a later energy", sent.call_count, most=1)
        qml.grad(mitigated)(angle)
        targets.check("Jobs for a gradient", sent.call_count - 1, most=1)


def misstated_t1(repeats: int, targets: Targets) -> None:
    """The accuracy suite at ϑ = 0.1. Every repeat learns afresh."""
    rows, tau = [], circuits.strength(0.1)
    for name, case in circuits.ACCURACY_SUITE.items():
        device = qml.device("qnec.mixed", noise=qnec.amplitude_damping(tau), seed=0)
        options = {"noise": qnec.amplitude_damping(tau / 1.2), "learn": True, "gadget": "reset"}
        runs = [qnec.mitigate(case.qnode(device, SHOTS), seed=seed, **options)() for seed in range(repeats)]
        rows.append((name, rms(np.array(runs) - case.ideal), pennylane_zne(case, device).rms))
    print_table(["T1 overstated by 20%", "learn=True", "Best ZNE"], rows)
    ratio = geometric_mean(ours / theirs for _, ours, theirs in rows)
    targets.check("RMS error over the best ZNE's, geometric mean", ratio, most=0.8)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="*", help="run only these")
    parser.add_argument("--seed", type=int, default=10)
    parser.add_argument("--seeds", type=int, default=8, help="how many, from that one on")
    parser.add_argument("--repeats", type=int, default=16)
    parser.add_argument("--other", type=Path, help="a folder with another author's devices")
    options, targets = parser.parse_args(), Targets()
    seeds = range(options.seed, options.seed + options.seeds)
    parts = {
        "training": lambda: training(options.seed, targets),
        "link": lambda: [bad_link(cost, seeds, targets) for cost in (layered, energy)],
        "precision": lambda: precision(seeds, options.other, targets),
        "gadgets": lambda: precision_with_gadgets(seeds, targets),
        "gradient": lambda: shallow_gradient(options.seed, targets),
        "sent": lambda: what_is_sent(targets),
        "t1": lambda: misstated_t1(options.repeats, targets),
    }
    warnings.simplefilter("ignore")
    for name in options.parts or parts:
        parts[name]()
    targets.finish()


if __name__ == "__main__":
    main()
