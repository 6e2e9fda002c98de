"""learn=True under a calibration, on a device whose noise is not the one that it publishes."""

import contextlib
import itertools

import numpy as np
import pennylane as qml
import pytest
from hidden import WORD, assert_covered, exact, hidden, learning, pair
from hidden_noise import with_hidden_noise
from qiskit_ibm_runtime.fake_provider import FakeFez, FakeNairobiV2, FakePerth

import pennylane_qnec as qnec


def test_it_removes_the_bias_that_a_calibration_leaves_and_its_error_bars_are_honest():
    ideal, errors, scores, left = exact()(), [], [], []
    for seed in range(10):
        _, device = hidden(seed, optimization_level=3)
        result = qnec.report(learning(device))()
        errors.append(result.mitigated - ideal)
        scores.append(errors[-1] / result.stderr)
        left.append(learning(device, learn=False, order="all", max_circuits=40)() - ideal if seed < 3 else None)
        assert result.check.passed and 0 < result.model_stderr < result.stderr
        assert sum(result.by_order) == pytest.approx(result.mitigated)
    assert np.linalg.norm(errors) / 10**0.5 < min(0.015, np.linalg.norm(left[:3]) / 3**0.5 / 2)
    assert 0.4 < np.linalg.norm(scores) / 10**0.5 < 1.6


def test_the_plan_is_what_runs_and_later_calls_are_cheaper():
    backend, device = hidden()
    mitigated = learning(device, lambda: qml.expval(WORD + qml.X(0)), shots=20_000)
    assert mitigated.learned_noise is None
    for jobs, most_probes in ((2, 0.6), (1, 0.2)):
        before = backend.shots_run
        planned = qnec.plan(mitigated)()
        assert backend.shots_run == before
        with qml.Tracker(device) as tracker:
            result = qnec.report(mitigated)()
        assert tracker.totals["jobs"] == planned.jobs == jobs
        assert 39_000 < backend.shots_run - before == planned.shots <= 40_000
        assert 0 < result.probe_shots == planned.probe_shots <= most_probes * planned.shots
        assert 0.5 < planned.shots_for(result.stderr) / 20_000 < 3
    assert "probe shots" in repr(planned) and planned.two_qubit_gates == 9


def test_sums_variances_and_probabilities():
    def measure():
        hamiltonian = qml.Hamiltonian([0.5, -0.3, 0.2, 1.0], [WORD, qml.X(1), qml.Y(1) @ qml.Z(0), qml.I(0)])
        projector = qml.Projector([0, 0], [0, 1])
        return qml.expval(hamiltonian), qml.var(qml.Z(1) + qml.X(1)), qml.probs([2, 0]), qml.expval(projector)

    result = qnec.report(learning(hidden()[1], measure, max_circuits=800))()
    assert_covered(result, exact(measure)(), 0.04)
    assert result.mitigated[2].sum() == pytest.approx(1)


@pytest.mark.parametrize("reset", [False, True])
def test_mid_circuit_measurements_and_feed_forward(reset):
    def circuit():
        pair(0.9)
        outcome = qml.measure(1, reset=reset)
        qml.cond(outcome, qml.RX)(2.0, 0)
        qml.CNOT([1, 0])
        return qml.expval(qml.Z(0)), qml.expval(outcome)

    raw = qml.QNode(circuit, hidden(wires=2)[1], shots=60_000)
    result = qnec.report(qnec.mitigate(raw, learn=True, max_circuits=600, seed=0))()
    assert_covered(result, qml.QNode(circuit, qml.device("default.qubit"))(), 0.02)
    assert "feed-forward" in repr(result)


def test_batches_and_shot_vectors():
    angles = np.array([0.2, 1.0, 2.5])
    backend, device = hidden()
    mitigated = learning(device, shots=[10_000, 20_000], max_circuits=200)
    ideal = exact()(angles)
    assert_covered(qnec.report(mitigated)(angles), (ideal, ideal), 0.04)
    assert 85_000 < backend.shots_run <= 90_000
    assert np.array(mitigated(angles)) == pytest.approx(np.array([ideal, ideal]), abs=0.08)


def test_drift_is_noticed_and_learned():
    backend, device = hidden()
    mitigated = learning(device, shots=100_000)
    for _ in range(2):
        mitigated()
    for qubit in range(7):
        backend.truth.qubit(qubit).misread += 0.03
    with pytest.warns(qnec.QnecWarning, match="drifted"):
        mitigated()
    result = qnec.report(mitigated)()
    assert result.check.passed
    assert_covered(result, exact()(), 0.015)


def test_noise_that_the_model_cannot_hold_fails_its_test():
    backend, device = hidden()
    honest = backend.records

    def erratic(shape, angles, shots):
        """Now and then all three bits are inverted at once, as no error on one qubit or two could do."""
        return honest(shape, angles, shots) ^ 7 * (rng.random((len(angles), shots)) < 0.2)

    backend.records, rng = erratic, np.random.default_rng(0)
    with pytest.warns(qnec.QnecWarning, match="fails its test"):
        learning(device, lambda: qml.probs(range(3)), shots=100_000)()


def test_a_plain_call_warns_of_a_lost_signal():
    backend, device = hidden(wires=1, initial_layout=[3])
    backend.truth.qubit(3).misread[:] = 0.495
    with pytest.warns(qnec.QnecWarning) as caught:
        learning(device, lambda: qml.expval(qml.Z(0)), lambda: qml.RX(0.5, 0), shots=4000)()
    assert any("little of the signal" in str(own.message) for own in caught)


def test_what_was_learned_is_near_the_truth_and_serves_without_probes():
    backend, device = hidden(wires=1, initial_layout=[3])
    backend.truth.qubit(3).misread[:] = 0.1, 0.14
    teacher = learning(device, lambda: qml.expval(qml.Z(0)), lambda x: qml.RX(x, 0))
    teacher(0.5)
    learned = teacher.learned_noise
    total = sum(learned.rates[kind, (3,)].learned for kind in ("readout", "preparation"))
    assert np.exp(-2 * total) == pytest.approx((1 - 0.24) * (1 - 2 * backend.truth.qubit(3).hot), abs=0.02)
    assert "readout [3]" in repr(learned)
    pupil = learning(device, lambda: qml.expval(qml.Z(0)), lambda x: qml.RX(x, 0), learn=False, noise=learned)
    result = qnec.report(pupil)(0.5)
    assert result.probe_shots == 0 and result.check is None and "No probe" in repr(result)
    assert_covered(result, np.cos(0.5), 0.015)
    with pytest.warns(qnec.QnecWarning, match="was not learned"):
        learning(hidden(initial_layout=[1, 3, 5])[1], learn=False, noise=learned, shots=2000)()


def test_a_journal_resumes_probes_and_groups_alike(tmp_path):
    def run(jobs_before_a_crash):
        def progress(done, _):
            if done and next(jobs) == jobs_before_a_crash:
                raise KeyboardInterrupt

        backend, jobs = with_hidden_noise(FakePerth), itertools.count(1)
        device = qml.device("qnec.ibm", 3, backend, journal=tmp_path / "jobs.jsonl", progress=progress)
        mitigated, values = learning(device, shots=4000, seed=None, max_circuits=200), []
        with contextlib.suppress(KeyboardInterrupt):
            values.extend(mitigated() for _ in range(3))
        return values, backend.shots_run

    (cut, spent), (whole, spent_again) = run(3), run(None)
    assert len(cut) == 1 and whole[0] == cut[0] != whole[1]
    assert (spent, spent_again) == (8000, 4000)


def test_order_and_tolerance_are_obeyed():
    _, device = hidden()
    raw = qnec.report(learning(device, order=0))()
    assert raw.mitigated == raw.raw and raw.probe_shots == 0
    full, tolerant = (qnec.plan(learning(device, order="all", tolerance=own))() for own in (0, 0.02))
    assert full.bias_bound == 0 < tolerant.bias_bound <= 0.02
    assert tolerant.gamma < full.gamma
    assert_covered(qnec.report(learning(device, order="all"))(), exact()(), 0.02)


def test_a_simulator_with_other_noise_than_the_starting_calibration():
    stated = qnec.Calibration.load("fake_perth")
    real = qnec.Calibration.from_backend(FakeNairobiV2())
    device = qml.device("qnec.mixed", noise=real.noise([0, 1]), seed=0)
    measure = lambda: qml.expval(qml.Z(1))  # noqa: E731
    result = qnec.report(learning(device, measure, pair, max_circuits=150, noise=stated.noise([0, 1])))(0.4)
    assert_covered(result, exact(measure, pair)(0.4), 0.02)
    assert abs(result.raw - exact(measure, pair)(0.4)) > 5 * result.stderr


def test_a_circuit_too_wide_to_simulate_is_planned():
    def kicked():
        for _ in range(3):
            for wire in range(40):
                qml.RX(0.5, wire)
            for wire in (*range(0, 39, 2), *range(1, 39, 2)):
                qml.IsingZZ(-np.pi / 2, [wire, wire + 1])

    device = qml.device("qnec.ibm", 40, FakeFez())
    planned = qnec.plan(learning(device, lambda: qml.expval(qml.sum(*map(qml.Z, range(40))) / 40), kicked))()
    assert len(planned.qubits) == 40 and 1 < planned.gamma < 3


def test_drawings_show_one_twirl_and_spend_nothing():
    backend, device = hidden()
    mitigated = learning(device)
    assert "SX" in qml.draw(mitigated)()
    assert backend.shots_run == 0
    tapes, finish = qml.workflow.construct_batch(mitigated)()
    with pytest.raises(qnec.QnecError, match="for drawing only"):
        finish([None] * len(tapes))


@pytest.mark.parametrize(
    ("options", "angle", "message"),
    [
        ({"shots": 50}, 0.3, "shots are too few"),
        ({"max_circuits": 20}, 0.3, "max_circuits=72"),
        ({"allocation": "equal"}, 0.3, "paper's group"),
        ({"learn": "yes"}, 0.3, "learn must be True or False"),
        ({}, float("nan"), "NaN"),
        ({"measure": lambda: qml.sample(wires=0)}, 0.3, "sample"),
        ({"gates": lambda x: qml.BitFlip(x, 0)}, 0.3, "channel"),
    ],
)
def test_bad_input_is_refused_before_any_shot(options, angle, message):
    backend, device = hidden()
    with pytest.raises(qnec.QnecError, match=message):
        learning(device, **options)(angle)
    assert backend.shots_run == 0


def test_the_cap_counts_both_jobs_before_the_first_is_sent():
    seconds = qnec.plan(learning(hidden()[1]))().qpu_seconds
    backend, device = hidden(max_qpu_seconds=0.8 * seconds)
    with pytest.raises(qnec.QnecError, match="max_qpu_seconds"):
        learning(device)()
    assert backend.shots_run == 0


def test_learning_needs_shots_and_a_qnode():
    device = qml.device("qnec.mixed", noise=qnec.Calibration.load("fake_perth"))
    with pytest.raises(qnec.QnecError, match="need shots"):
        learning(device, shots=None)()
    with pytest.raises(qnec.QnecError, match="Decorate a QNode"):
        qnec.mitigate(qml.tape.QuantumScript([qml.X(0)], [qml.expval(qml.Z(0))]), learn=True, device=device)


def test_a_stray_rotation_before_a_qubits_first_gate_leaves_no_bias():
    """No probe can see its first-order effect, so only a twirl can remove it."""
    backend, device = hidden(wires=1, initial_layout=[3])
    honest, stray = backend.records, [("rz", (3,), None), ("sx", (3,), None)] * 2 + [("rz", (3,), None)]

    def turned_first(shape, angles, shots):
        by_a_fifth = np.tile([0, np.pi + 0.2, np.pi], (len(angles), 1))  # RY(0.2)
        return honest((*stray, *shape), np.hstack([by_a_fifth, angles]), shots)

    backend.records = turned_first
    result = qnec.report(learning(device, lambda: qml.expval(qml.Z(0)), lambda: qml.RY(1.2, 0)))()
    assert_covered(result, np.cos(1.2), 0.02)
