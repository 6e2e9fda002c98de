"""What learning does to spend fewer shots: shifts that share a circuit, strings that share bases, and other qubits."""

import warnings

import numpy as np
import pennylane as qml
import pytest
from hidden import assert_covered, exact, hidden, learning
from hidden_noise import with_hidden_noise, worsen_link
from qiskit_ibm_runtime.fake_provider import FakeFez, FakePerth
from sampler_service import answering

import pennylane_qnec as qnec
from pennylane_qnec.methods.pauli_strings import MeasuredStrings
from pennylane_qnec.methods.sweeps import Sweep, packed
from pennylane_qnec.tapes.observables import read_output

XXX = qml.X(1) @ qml.X(2) @ qml.X(3)


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("with_value", [False, True])
def test_a_packed_sweep_gives_the_same_derivatives(seed, with_value):
    rng = np.random.default_rng(seed)
    reach, origins = rng.random((9, 6)) < 0.2, rng.normal(size=(2, 9))
    shifts = np.vstack([np.zeros((int(with_value), 9)), np.kron(np.eye(9), [[1], [-1]])])
    points = (origins[:, None] + shifts).reshape(-1, 9)
    sweep = Sweep(points, 100, np.ones(len(points)), np.repeat([0, 1], len(shifts)), origins)
    shorter, positions = packed(sweep, reach, np.ones((1, 6)))

    def strings(at):
        return np.where(reach, np.cos(at)[..., None], 1).prod(axis=1)

    found, whole = (own.reshape(2, -1, 6) for own in (strings(shorter.points).ravel()[positions], strings(points)))
    assert len(shorter.points) < 0.7 * len(points)
    assert found[:, -18::2] - found[:, -17::2] == pytest.approx(whole[:, -18::2] - whole[:, -17::2])
    assert not with_value or found == pytest.approx(whole)


def test_a_shallow_gradient_takes_a_few_values_shots_and_drops_the_shifts_that_reach_nothing():
    def gates(x):
        for wire in range(6):
            qml.RY(x[wire], wire)
        for wire in (0, 2, 4):
            qml.CNOT([wire, wire + 1])
        qml.RZ(x[6], 1)
        qml.CZ([1, 2])

    def measure():
        return qml.expval(qml.sum(*map(qml.Z, range(6))))

    backend, x = with_hidden_noise(FakeFez, 0), qml.numpy.linspace(0.5, 2.5, 7)
    mitigated = learning(qml.device("qnec.ibm", 6, backend, progress=False), measure, gates, shots=6000)
    plan, ideal = qnec.plan(mitigated, gradient=True)(x), qml.grad(exact(measure, gates))(x)
    with answering(backend):
        found, spent = qml.grad(mitigated)(x), backend.shots_run
        report = qnec.report(mitigated, gradient=True)(x)
    assert [spent, backend.shots_run - spent] == pytest.approx([plan.shots] * 2, rel=0.02)
    assert plan.shots < 5 * 6000  # the value and 14 shifts would take 15 times the QNode's shots
    assert found == pytest.approx(ideal, abs=0.08) and found[6] == report.gradient_stderr[6] == 0
    assert (abs(report.gradient - ideal) < 3.5 * report.gradient_stderr + 1e-9).all()


def test_a_string_is_averaged_over_every_basis_that_can_measure_it():
    terms = [qml.X(0) @ qml.X(1), qml.X(0) @ qml.Y(1), qml.X(0), qml.Z(2), qml.Z(0) @ qml.Z(1)]
    strings = MeasuredStrings([read_output(qml.expval(qml.dot([1, 2, 3, 4, 5], terms)), [0, 1, 2])])
    copies = [string for basis in strings.bases for string in basis]
    assert len(strings.bases) == 3 and copies.count(((2, "Z"),)) == 3 and copies.count(((0, "X"),)) == 2
    means = np.array([[0.1 * len(string) + string[0][0] for string in copies]])
    expected = (1 + 2 + 5) * 0.2 + 3 * 0.1 + 4 * 2.1
    assert [strings.results(means, False), *strings.coefficients @ means[0]] == pytest.approx([expected] * 2)


@pytest.mark.parametrize("layout", [None, [0, 1]])
def test_a_circuit_leaves_a_bad_link_unless_it_was_put_there(layout, tmp_path):
    def gates():
        for _ in range(3):
            qml.RY(0.4, 0)
            qml.RX(0.3, 1)
            qml.CNOT([0, 1])
            qml.Barrier()

    def measure():
        return qml.expval(qml.Z(0) + qml.Z(1))

    backend = with_hidden_noise(FakePerth, 0)
    device = qml.device("qnec.ibm", 2, backend, initial_layout=layout, seed=0, progress=False)
    mitigated = learning(device, measure, gates, shots=20_000)
    link = set(qnec.plan(mitigated)().qubits)
    worsen_link(backend, link, 10)
    with answering(backend):
        before = qnec.report(mitigated)()
        assert (set(qnec.plan(mitigated)().qubits) == link) == (layout is not None)
        if layout is None:
            with pytest.warns(qnec.QnecWarning, match="times worse than expected, so the circuit has moved"):
                after = qnec.report(mitigated)()
            assert_covered(after, exact(measure, gates)(), before.stderr)
            after.noise.save(tmp_path / "noise.json")
            assert set(qnec.plan(learning(device, measure, gates, noise=tmp_path / "noise.json"))().qubits) != link


@pytest.mark.parametrize("bad", [None, 0, 1, 2])
def test_training_leaves_a_bad_link_that_has_a_single_gate_and_stays_on_good_ones(bad):
    """An error in the first gate of a GHZ state looks much like a later error, or a wrong reading."""

    def ghz(angle):
        qml.RY(angle, 0)
        for wire in range(3):
            qml.CNOT([wire, wire + 1])
        return qml.expval(qml.sum(*map(qml.Z, range(4)), *(qml.Z(0) @ qml.Z(w) for w in (1, 2, 3))) + qml.X(0) @ XXX)

    backend, angle = with_hidden_noise(FakeFez, 2), qml.numpy.array(0.6)
    device = qml.device("qnec.ibm", 4, backend, seed=0, progress=False)
    mitigated = qnec.mitigate(qml.QNode(ghz, device, shots=10_000), learn=True, max_circuits=400, seed=0)
    watched = qnec.plan(mitigated)(angle).qubits
    if bad is not None:
        gates = qml.workflow.construct_batch(mitigated)(angle)[0][0].operations
        watched = {qubit.label for qubit in [op.wires for op in gates if op.name == "CZ"][bad]}
        worsen_link(backend, watched, 10)
    with answering(backend), warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*has moved")
        for _ in range(3):  # by the last step, the probes on the old qubits count for little
            angle = qml.GradientDescentOptimizer(0.05).step(mitigated, angle)
    assert (set(watched) <= set(qnec.plan(mitigated)(angle).qubits)) == (bad is None)


def test_the_shots_that_a_plan_asks_for_give_that_precision_whatever_shots_it_was_made_with():
    """With more shots the weights remove more of the bias, so the error bar falls more slowly than 1/√shots."""
    backend, device = hidden()
    plans = [qnec.plan(learning(device, shots=shots, max_circuits=1000))() for shots in (500, 10**5, 10**7)]
    asked = [plan.shots_for(0.004) for plan in plans]
    assert max(asked) < 1.25 * min(asked)
    with answering(backend):
        result = qnec.report(learning(device, shots=asked[0], max_circuits=1000))()
    assert 0.5 < (0.004 / result.stderr) ** 2 < 2
