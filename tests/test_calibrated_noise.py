"""Circuits under a calibration: native gates, timing, holes, and what is cancelled."""

import circuits
import numpy as np
import pennylane as qml
import pytest
from helpers import group_of, ideal, mixed, qnode, slope, small

import pennylane_qnec as qnec
from pennylane_qnec.calibration.record import GateData, QubitData

PERTH = qnec.Calibration.load("fake_perth")
VENDORS = {
    "cx": ("ibm", {"SX", "PauliX", "CNOT"}),
    "ecr": ("ibm", {"SX", "PauliX", "ECR"}),
    "cz": ("iqm", {"RX", "CZ"}),
    "iswap": ("rigetti", {"RX", "ISWAP"}),
    "zz": ("ionq", {"RX", "IsingZZ"}),
    "ms": ("ionq", {"RX", "IsingXX"}),
}


def line(scale=1.0, entangler="cx", qubits=4, errors=True, changes=None, gate_changes=None):
    """A line of unequal qubits, linked one way only, whose noise is in proportion to ``scale``."""
    data = {
        q: QubitData((80 + 10 * q) * 1e-6 / scale, (90 - 10 * q) * 1e-6 / scale, None, None, None, None, 0.01, 0.04)
        for q in range(qubits)
    }
    gates = {(name, ()): GateData(seconds) for name, seconds in (("measure", 5e-7), ("reset", 6e-7))}
    gates |= {("sx", (q,)): GateData(30e-9, 1e-3 * scale * errors) for q in range(qubits)}
    gates |= {
        (entangler, (q + 1, q)): GateData((300 + 50 * q) * 1e-9, 0.012 * scale * errors) for q in range(qubits - 1)
    }
    return qnec.Calibration(data | (changes or {}), gates | (gate_changes or {}), vendor=VENDORS[entangler][0])


@pytest.mark.parametrize("entangler", VENDORS)
def test_each_vendors_gates_make_the_same_circuit(entangler):
    def gates():
        small()
        qml.ECR([0, 2])
        qml.CZ([2, 1])
        qml.QubitUnitary(qml.Rot.compute_matrix(0.3, 1.2, -2.0), 0)
        qml.Y(1)
        qml.T(2)
        qml.Toffoli([2, 0, 1])

    def measure():
        return qml.probs(op=qml.X(2) @ qml.Y(0) @ qml.Z(1))

    noise = line(1e-12, entangler).noise(readout=False)
    on_any_device = qnec.mitigate(qnode("default.qubit", measure, gates), noise=noise, order=0)
    assert on_any_device() == pytest.approx(ideal(measure=measure, gates=gates), abs=1e-9)
    assert qnode(mixed(noise), measure, gates)() == pytest.approx(ideal(measure=measure, gates=gates), abs=1e-9)
    timed = {op.name for op in group_of(on_any_device)[0].operations}
    assert (
        VENDORS[entangler][1]
        <= timed
        <= VENDORS[entangler][1] | {"RZ", "Delay", "Barrier", "MidMeasureMP", "Hadamard", "PauliZ", "S"}
    )


@pytest.mark.parametrize("gate", [qml.X, qml.H, qml.T, qml.CNOT, qml.ECR, qml.SWAP, qml.RY, qml.CRX])
def test_conditional_gates_in_native_form(gate):
    def gates():
        small()
        qml.cond(qml.measure(2) == 0, gate)(*[0.9] * gate.num_params, wires=range(gate.num_wires))

    assert qnode(mixed(line(1e-12).noise(readout=False)), gates=gates)() == pytest.approx(ideal(gates=gates), abs=1e-9)


def test_the_advice_for_a_missing_ancilla_works_on_a_simulator():
    def gates():
        qml.RY(0.9, 0)
        qml.CNOT([0, 1])
        qml.RX(0.6, 0)

    def planned(wires, layout):
        raw = qnode(qml.device("default.mixed", wires=wires), lambda: qml.expval(qml.Z(1)), gates)
        return qnec.plan(qnec.mitigate(raw, noise=line().noise(layout), gadget="ancilla"))()

    with pytest.raises(qnec.QnecError, match=r"at least 3 wires, and use noise=cal.noise\(\[1, 2, 0\]\)"):
        planned(2, [1, 2])
    assert planned(3, [1, 2, 0]).ancillas == 1


def test_durations_differ_by_direction_rz_is_free_and_idle_time_counts():
    noise = PERTH.noise({"a": 1, "b": 3, "idle": 5}, gate_errors=False, readout=False)

    def survival(pair, phases=0):
        def gates():
            qml.X("idle")
            qml.Barrier()
            qml.CNOT(pair)
            for _ in range(phases):
                qml.RZ(0.3, "idle")

        return qnode(mixed(noise), lambda: qml.probs("idle"), gates)()[1]

    for pair, qubits in ((["a", "b"], (1, 3)), (["b", "a"], (3, 1))):
        seconds = PERTH.duration("x", 5) + PERTH.duration("cx", qubits)
        assert survival(pair) == survival(pair, 5) == pytest.approx(np.exp(-seconds / PERTH.t1[5]), abs=1e-12)


def test_without_gate_and_readout_errors_it_is_the_papers_formula():
    def gates():
        qml.SX(0)
        qnec.Delay(1e-6, 0)

    raw = qnode("default.qubit", lambda: (qml.expval(qml.Y(0)), qml.expval(qml.Z(0))), gates)
    seconds = 1e-6 + PERTH.duration("sx", 0)
    for prune in (True, False):
        result = qnec.mitigate(raw, noise=PERTH.noise(gate_errors=False, readout=False), prune=prune)()
        assert result == pytest.approx((-1 - seconds / PERTH.t2[0], -seconds / PERTH.t1[0]), abs=1e-12)


@pytest.mark.parametrize("gadget", ["auto", "reset"])
@pytest.mark.parametrize(("order", "entangler"), [(1, "cx"), (1, "cz"), (1, "ms"), (2, "ecr")])
def test_the_whole_calibration_is_cancelled_to_the_order(gadget, order, entangler):
    def gates():
        qml.RY(1.0, 0)
        qml.CNOT([0, 2 if order == 1 else 1])  # at first order, with a SWAP
        qml.RX(0.5, 0)

    def measure():
        return qml.probs(op=qml.Y(0) @ qml.Z(2 if order == 1 else 1))

    def error(scale):
        raw = qnode(mixed(line(scale, entangler)), measure, gates)
        return qnec.mitigate(raw, order=order, gadget=gadget)() - ideal(measure=measure, gates=gates)

    assert slope(error, 0.2) > order + 0.9


def test_readout_is_corrected_on_many_qubits_without_a_matrix():
    qubits = {q: QubitData(1.0, 1.0, prob_meas1_prep0=0.002, prob_meas0_prep1=0.01) for q in range(40)}
    cal = qnec.Calibration(qubits).updated(durations={"sx": 0.0})
    tape = qml.tape.QuantumScript([qml.X(wire) for wire in range(0, 40, 2)], [qml.expval(circuits.parity(40))], 100_000)
    (only,), finish = qnec.mitigate(tape, noise=cal)
    true_bits = (np.arange(40) + 1) % 2
    seen = true_bits ^ (np.random.default_rng(0).random((100_000, 40)) < np.where(true_bits, 0.01, 0.002))
    assert np.prod(1 - 2 * seen, axis=1).mean() < 0.63
    assert finish([only.measurements[0].process_samples(seen, range(40))]) == pytest.approx(1, abs=0.012)


def test_holes_matter_only_when_they_are_used():
    holes = {3: QubitData(), 4: QubitData(1e-5, 5e-5), 5: QubitData(1e-4, 1e-4, readout_error=0.5)}
    cal = line(
        qubits=8, changes=holes, gate_changes={("cx", (7, 6)): GateData(3e-7, 1.0), ("cx", (6, 5)): GateData(3e-7)}
    )

    def run(*layout):
        def gates():
            qml.X(0)
            if len(layout) > 1:
                qml.CNOT([0, 1])

        return qnec.mitigate(qnode(mixed(cal.noise(layout)), lambda: qml.expval(qml.Z(0)), gates))()

    assert run(1, 2) == pytest.approx(-1, abs=1e-3)
    for layout, message in (
        ((3,), "qubit 3, which is dead.*Qubit 2 works"),
        ((6, 7), r"gate between them is dead. Qubits \(4, 5\)"),
        ((6, 5), "gate between them is dead"),
        ((2, 4), "no working gates join them"),
        ((5,), "readout of qubit 5 is dead"),
    ):
        with pytest.raises(qnec.CalibrationError, match=message):
            run(*layout)
    with pytest.warns(qnec.QnecWarning, match="clipped") as caught:
        run(4), run(4)
    assert len(caught) == 1


def test_a_clipped_t2_is_twice_t1():
    cal = line(changes={0: QubitData(1e-5, 5e-5)})
    raw = qnode(
        mixed(cal.noise(gate_errors=False)), lambda: qml.expval(qml.X(0)), lambda: (qml.H(0), qnec.Delay(1e-5, 0))
    )
    with pytest.warns(qnec.QnecWarning):
        assert raw() == pytest.approx(np.exp(-(1e-5 + 30e-9) / 2e-5))


def test_missing_durations_are_asked_for_or_stated():
    table = qnec.Calibration({q: QubitData(1e-4, 1e-4) for q in range(4)})
    with pytest.raises(qnec.CalibrationError, match="durations={'cz'"):
        qnode(mixed(table))()
    with pytest.raises(qnec.CalibrationError, match="durations={'sx'"):
        qnode(mixed(table.updated(durations={"cz": 1e-7})))()
    raw = qnode(mixed(table.updated(durations={"cz": 1e-7, "sx": 3e-8})))
    with pytest.warns(qnec.QnecWarning, match="no duration for 'measure', so by default"):
        assert abs(qnec.mitigate(raw)() - ideal()) < abs(raw() - ideal()) / 20
