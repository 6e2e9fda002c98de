"""learn=True under models with no clock, on default.mixed with other strengths than the model states."""

import numpy as np
import pennylane as qml
import pytest
from helpers import OBSERVABLE, group_of, ideal, mixed, qnode, small
from qiskit_aer.noise import NoiseModel, ReadoutError, depolarizing_error

import pennylane_qnec as qnec


def damping_after_each_gate(one, two):
    def channels(op, **_):
        for wire in op.wires:
            qml.AmplitudeDamping(one if len(op.wires) == 1 else two, wire)

    return qml.NoiseModel({qml.noise.op_in(["RX", "RY", "RZ", "Hadamard", "CNOT", "CRX"]): channels})


def test_exact_probes_find_the_true_strengths():
    real = qnec.amplitude_damping({0: 0.02, 1: 0.005, 2: 0.01}) + qnec.dephasing(0.004)
    stated = qnec.amplitude_damping(0.01) + qnec.dephasing(0.002)
    raw = qnode(mixed(real))
    learning = qnec.mitigate(raw, stated, order=2, learn=True)
    assert learning() == pytest.approx(qnec.mitigate(raw, order=2)(), abs=1e-4)
    found = [learning.learned_noise.rates["relaxation", (wire,)] for wire in range(3)]
    assert [rate.learned / rate.published for rate in found] == pytest.approx([2, 0.5, 1], rel=0.02)


def test_the_papers_gadgets_are_kept():
    mitigated = qnec.mitigate(qnode(mixed(qnec.amplitude_damping(0.01))), learn=True, order=1, gadget="ancilla")
    assert {len(tape.wires) for tape in group_of(mitigated)} == {3, 4}


def test_rules_for_gates_on_default_mixed():
    device = qml.add_noise(qml.device("default.mixed"), damping_after_each_gate(0.002, 0.03))
    raw = qnode(device, lambda: qml.expval(qml.Z(1)), lambda: [qml.RY(2.5, 0), qml.CNOT([0, 1]), qml.RX(0.4, 1)])
    learning = qnec.mitigate(raw, damping_after_each_gate(0.006, 0.01), order=1, learn=True)
    assert learning() == pytest.approx(qnec.mitigate(raw, order=1)(), abs=2e-4)
    assert abs(learning() - np.cos(2.5) * np.cos(0.4)) < abs(raw() - np.cos(2.5) * np.cos(0.4)) / 10


def test_an_aer_model_with_readout_errors():
    def model(flips, misread):
        noise = NoiseModel(basis_gates=["cx", "rx", "ry", "rz"])
        noise.add_all_qubit_quantum_error(depolarizing_error(flips, 2), "cx")
        noise.add_all_qubit_readout_error(ReadoutError([[1 - misread, misread], [2 * misread, 1 - 2 * misread]]))
        return noise

    device = qml.device("qiskit.aer", wires=2, noise_model=model(0.08, 0.04), seed_simulator=1)
    raw = qnode(device, lambda: qml.expval(qml.Z(1)), lambda: [qml.RY(2.5, 0), qml.CNOT([0, 1])], shots=60_000)
    result = qnec.report(qnec.mitigate(raw, model(0.04, 0.02), learn=True, order=2, seed=0))()
    assert abs(result.mitigated - np.cos(2.5)) < 3 * result.stderr < abs(result.raw - np.cos(2.5)) / 2


def test_with_shots_the_bill_and_the_error_bars_include_the_probes():
    device, scores = mixed(qnec.amplitude_damping(0.012), seed=0), []
    measure = lambda: qml.expval(qml.Z(1) @ qml.Z(2))  # noqa: E731
    for seed in range(8):
        raw = qnode(device, measure, shots=100_000)
        mitigated = qnec.mitigate(raw, qnec.amplitude_damping(0.006), learn=True, seed=seed)
        planned = qnec.plan(mitigated)()
        with qml.Tracker(device) as tracker:
            result = qnec.report(mitigated)()
        assert 0.95 * planned.shots < tracker.totals["shots"] <= 100_000
        assert planned.probe_shots == result.probe_shots > 0 and result.model_stderr > 0
        scores.append((result.mitigated - ideal(measure=measure)) / result.stderr)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.6
    assert qnec.plan(mitigated)().probe_shots < planned.probe_shots


def test_a_precision_takes_three_jobs_in_first_and_later_calls():
    device, measure = mixed(qnec.amplitude_damping(0.012), seed=0), lambda: qml.expval(qml.Z(1) @ qml.Z(2))
    raw = qnode(device, measure, shots=10**7)
    mitigated = qnec.mitigate(raw, qnec.amplitude_damping(0.006), learn=True, precision=0.004, seed=0)
    for _ in range(2):
        with qml.Tracker(device) as tracker:
            result = qnec.report(mitigated)()
        assert tracker.totals["batches"] == 3
        assert 0.7 < result.stderr / 0.004 < 1.1
        assert result.mitigated == pytest.approx(ideal(measure=measure), abs=3 * result.stderr)


@pytest.mark.parametrize("options", [{}, {"precision": 0.002}])
def test_a_model_of_the_wrong_kind_fails_its_test(options):
    raw = qnode(mixed(qnec.amplitude_damping(0.03), seed=0), lambda: qml.expval(qml.X(1)), small, shots=200_000)
    with pytest.warns(qnec.QnecWarning) as caught:
        qnec.mitigate(raw, qnec.dephasing(0.01), learn=True, seed=0, **options)()
    assert any("fails its test" in str(own.message) for own in caught)


def test_too_few_shots_are_refused_before_any_is_spent():
    device = mixed(qnec.amplitude_damping(0.01))
    with qml.Tracker(device) as tracker, pytest.raises(qnec.QnecError, match="too few"):
        qnec.mitigate(qnode(device, lambda: qml.expval(OBSERVABLE), shots=200), learn=True)()
    assert not tracker.totals
