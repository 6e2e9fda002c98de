"""What a learning call expects before it runs: the shots that it needs, and the probes that are worth them."""

import numpy as np
import pennylane as qml
import pytest
from hidden import hidden, learning
from qiskit_ibm_runtime.fake_provider import FakeFez
from sampler_service import answering
from scipy import sparse

import pennylane_qnec as qnec
from pennylane_qnec.learning.design import probe_chances
from pennylane_qnec.learning.fit import covering
from pennylane_qnec.learning.sources import Source


def cat_state(wires=5):
    qml.RY(1.2, 0)
    for wire in range(wires - 1):
        qml.CNOT([wire, wire + 1])


def hopping():
    qml.X(0)
    qml.X(3)
    for wire in (0, 2, 1, 3):
        qml.IsingXY(1.4, [wire, wire + 1])


def mean(terms):
    terms = list(terms)
    return qml.expval(qml.dot([1 / len(terms)] * len(terms), terms))


@pytest.mark.parametrize(
    ("gates", "measure"),
    [
        (cat_state, lambda: mean(map(qml.Z, range(5)))),
        (cat_state, lambda: mean(qml.Z(0) @ qml.Z(wire) for wire in range(1, 5))),
        (hopping, lambda: mean(map(qml.Z, range(5)))),
    ],
    ids=["the state joins the terms", "errors join the terms", "the sum is conserved"],
)
def test_a_plan_knows_that_the_terms_of_a_sum_scatter_together(gates, measure):
    backend, device = hidden(wires=5)
    mitigated = learning(device, measure, gates, shots=20_000)
    plan = qnec.plan(mitigated)()
    with answering(backend):
        result = qnec.report(mitigated)()
    assert 0.5 < plan.shots_for(result.stderr) / 20_000 < 2


def test_the_mean_z_of_a_wide_cat_state_scatters_as_one_z_does():
    """There are more pairs of terms than a plan looks at. Independent terms would need a twentieth of the shots."""
    device = qml.device("qnec.ibm", 20, FakeFez(), progress=False)
    plan = qnec.plan(learning(device, lambda: mean(map(qml.Z, range(20))), lambda: cat_state(20)))()
    assert 1 < plan.shots_for(0.01) / (np.sin(1.2) / 0.01) ** 2 < 2


def stick_whole_circuits(backend, chance):
    """Now and then, all the shots of a circuit read 0."""
    records, rng = backend.records, np.random.default_rng(0)
    backend.records = lambda shape, angles, shots: (
        records(shape, angles, shots) * (rng.random((len(angles), 1)) > chance)
    )


@pytest.mark.parametrize("chance", [0, 0.1])
def test_a_later_plan_knows_that_equal_circuits_scatter(chance):
    backend, device = hidden()
    stick_whole_circuits(backend, chance)
    mitigated = learning(device, shots=100_000, max_circuits=1000)
    with answering(backend):
        qnec.report(mitigated)()
        plan = qnec.plan(mitigated)()
        result = qnec.report(mitigated)()
    assert 0.5 < plan.shots_for(result.stderr) / 100_000 < 2
    assert any("A higher max_circuits" in note for note in plan.notes) == bool(chance)


def test_a_call_does_not_lean_on_the_probes_of_a_much_smaller_one():
    backend, device = hidden(wires=5)
    mitigated = learning(device, lambda: qml.expval(qml.Z(0) @ qml.Z(4)), cat_state, shots=40_000)
    with answering(backend):
        qml.set_shots(mitigated, 2000)()
        shares = [qnec.report(mitigated)().probe_shots / 40_000 for _ in range(2)]
    assert shares[0] > 0.35
    assert shares[1] <= 0.2


def chances_for(decays, amplitudes):
    sources = [Source("gate", (2 * index, 2 * index + 1), "XX") for index in range(len(decays[0]))]
    squares, posterior = np.square([amplitudes]), covering(None, sources)
    return probe_chances(squares / squares.sum(), np.array([[amplitudes]]), sparse.csr_array(decays), posterior, 1e6)[0]


def test_paths_with_errors_of_their_own_are_probed_as_neyman_would_share_a_sample():
    decays, amplitudes = np.array([0.1, 0.5, 1.0]), np.array([0.8, -0.2, 0.1])
    best = np.abs(amplitudes) * np.sqrt(np.expm1(2 * decays))
    assert chances_for(np.diag(decays), amplitudes) == pytest.approx(best / best.sum(), rel=0.02)


def test_a_faint_path_is_not_probed_if_brighter_ones_meet_the_same_errors():
    assert chances_for([[1.2, 0], [0, 1.2], [2.4, 2.4]], [0.5, 0.5, 0.5])[2] < 0.05
