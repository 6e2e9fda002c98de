"""The mathematics of learning, against a dense simulation of the circuits that it writes."""

import math

import numpy as np
import pennylane as qml
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pennylane_qnec as qnec
from pennylane_qnec.circuits import ir
from pennylane_qnec.circuits.ir import Bit, Condition, Gate, Qubit
from pennylane_qnec.circuits.machine import Machine
from pennylane_qnec.learning.paths import PathSampler
from pennylane_qnec.learning.probes import draw_probes
from pennylane_qnec.pec.circuit import TwirledCircuit
from pennylane_qnec.pec.survey import probe_target
from pennylane_qnec.twirling.echoes import coupling_error, phase_error
from pennylane_qnec.twirling.randomisations import OpenAngle, twirled
from pennylane_qnec.twirling.template import template_of
from pennylane_qnec.twirling.timeline import Timeline

PERTH = qnec.Calibration.load("fake_perth")
LINE = [Qubit(0), Qubit(1), Qubit(3)]
ENTANGLERS = [("CNOT", ()), ("CZ", ()), ("ECR", ()), ("ISWAP", ()), ("IsingXX", (math.pi / 2,))]


class AnyEntangler(Machine):
    def cost(self, gate):
        return (400e-9, 0.01) if len(gate.wires) == 2 and gate.name != ir.BARRIER else super().cost(gate)


def random_circuit(seed, dynamic, mostly_phases=False):
    """Native gates, the inputs among their angles, and Pauli words of one basis."""
    rng, gates, bits = np.random.default_rng(seed), [], []
    entanglers, tilts = ([("CZ", ())], 0.3) if mostly_phases else (ENTANGLERS, 0.7)
    for _ in range(7):
        for qubit in LINE:
            for _ in range(rng.integers(3)):
                angle = [rng.uniform(0, 6), math.pi / 2, np.array(rng.choice([0.0, 0.8]))][rng.integers(3)]
                gates += [Gate("RZ", (qubit,), (angle,)), Gate("SX", (qubit,))][: 1 + (rng.random() < tilts)]
        kind, qubit = rng.integers(8 if dynamic else 3), LINE[rng.integers(3)]
        if kind < 4:
            name, params = entanglers[rng.integers(len(entanglers))]
            gates.append(Gate(name, (LINE[1], LINE[2 * rng.integers(2)])[:: rng.choice([1, -1])], params))
        elif kind == 4:
            gates += [[Gate(ir.RESET, (qubit,))], [Gate(ir.DELAY, (qubit,), (1e-6,)), Gate(ir.BARRIER, tuple(LINE))]][
                rng.integers(2)
            ]
        elif len(bits) < 2:
            bits.append(Bit(len(bits)))
            gates.append(Gate(ir.MEASURE, (qubit,), (False,), writes=bits[-1]))
        if bits and kind > 2:
            outcomes = frozenset(own for own in np.ndindex(*[2] * len(bits)) if rng.random() < 0.5)
            gates += [Gate("SX", (qubit,)), Gate("RZ", (qubit,), (1.1,), condition=Condition(tuple(bits), outcomes))]
    axes = {qubit: "XYZ"[rng.integers(3)] for qubit in LINE} | dict.fromkeys(bits, "Z")
    words = [{wire: axes[wire] for wire in axes if wire == first or rng.random() < 0.4} for first in axes]
    inputs = np.array([gate.params[0] for gate in gates if is_input(gate)])
    return gates, inputs, words, TwirledCircuit(template_of(gates, list(axes), is_input), AnyEntangler(PERTH), [words])


def is_input(gate):
    return gate.name == "RZ" and isinstance(gate.params[0], np.ndarray)


def value_of(gates, word, angles=None):
    """By state vectors, following every branch of each measurement and reset."""
    branches = [(np.eye(8)[0] + 0j, {})]
    for gate in gates:
        on = [LINE.index(qubit) for qubit in gate.wires]
        if gate.name in (ir.MEASURE, ir.RESET):
            kraus = [np.diag([1, 0]), np.diag([0, 1]) if gate.writes else np.eye(2, k=1)]
            wide = [qml.math.expand_matrix(own, on, range(3)) for own in kraus]
            branches = [(wide[bit] @ state, seen | {gate.writes: bit}) for state, seen in branches for bit in (0, 1)]
        elif gate.name not in (ir.DELAY, ir.BARRIER):
            params = [angles[own.index] if isinstance(own, OpenAngle) else own for own in gate.params]
            matrix = qml.math.expand_matrix(getattr(qml, gate.name).compute_matrix(*params), on, range(3))
            test = gate.condition
            branches = [
                (matrix @ state if not test or tuple(map(seen.get, test.bits)) in test.true_for else state, seen)
                for state, seen in branches
            ]
    letters = "".join(word.get(qubit, "I") for qubit in LINE)
    matrix = np.kron(np.kron(*(PAULI[letter] for letter in letters[:2])), PAULI[letters[2]])
    signs = [(-1) ** sum(seen[bit] for bit in word if isinstance(bit, Bit)) for _, seen in branches]
    return sum(sign * (state.conj() @ matrix @ state).real for sign, (state, _) in zip(signs, branches, strict=True))


PAULI = {letter: getattr(qml, letter)(0).matrix() for letter in "IXYZ"}


def row_value(circuit, rows, row, reads):
    word = {wire: "Z" for wire, is_read in zip(circuit.template.reads, reads, strict=True) if is_read}
    return (-1) ** rows.flipped[row, reads].sum() * value_of(circuit.gates, word, rows.angles[row])


def with_errors(circuit, inputs, errors, rng):
    """A circuit with no insertion, and then one with each of these errors."""
    inserted = np.zeros((len(errors), len(circuit.template.wires)), np.int8)
    for side in (0, 1):
        inserted[np.arange(len(errors)), circuit.errors.edges[errors, side]] ^= circuit.errors.letters[errors, side]
    return twirled(circuit.timeline, circuit.variants(inputs, circuit.bases[0], 1, inserted), rng)


seeds = st.integers(0, 10**6)


@settings(max_examples=12)
@given(seeds, st.booleans())
@pytest.mark.parametrize("mostly_phases", [False, True])
def test_a_twirled_circuit_is_the_circuit_and_a_probe_has_its_known_answers(mostly_phases, seed, dynamic):
    (gates, inputs, words, circuit), rng = random_circuit(seed, dynamic, mostly_phases), np.random.default_rng(seed)
    (basis,) = circuit.bases
    rows = twirled(circuit.timeline, circuit.variants(inputs, basis, len(words)), rng)
    for row, (word, reads) in enumerate(zip(words, basis.strings, strict=True)):
        assert row_value(circuit, rows, row, reads) == pytest.approx(value_of(gates, word), abs=1e-9)
    probes = draw_probes(circuit.template, [probe_target(circuit, inputs, basis, np.ones(len(words)), 8, rng)], 3, rng)
    rows = twirled(circuit.timeline, probes.variants, rng)
    for probe, path, sign in zip(probes.probe, probes.path, probes.sign, strict=True):
        assert row_value(circuit, rows, 2 * probe + 1, probes.paths.reads[path]) == pytest.approx(sign)


def runs_of_cz(angle=0.4):
    pairs = [tuple(LINE[:2]), tuple(LINE[1:])] * 2 + [tuple(LINE[:2])]
    gates = [Gate("SX", (qubit,)) for qubit in LINE]
    for pair in pairs:
        gates += [Gate("CZ", pair), Gate("RZ", (LINE[1],), (angle,)), Gate("PauliX", (LINE[1],))]
    word = dict(zip(LINE, "XYY", strict=True))
    return gates, word, TwirledCircuit(template_of(gates, LINE, is_input), AnyEntangler(PERTH), [[word]])


def test_cz_gates_in_a_row_have_no_pulses_between_them_for_up_to_three():
    on_middle = [gate.name for gate in runs_of_cz()[2].gates if LINE[1] in gate.wires and gate.name in ("CZ", "SX")]
    assert on_middle == ["SX", "SX", "CZ", "CZ", "CZ", "SX", "SX", "CZ", "CZ", "SX", "SX"]


def test_an_error_that_is_inserted_where_no_pulse_runs_still_acts_there():
    gates, word, circuit = runs_of_cz()
    edge, rng = circuit.template.steps[0].edges[1], np.random.default_rng(0)
    assert edge in circuit.template.virtual
    for letter, name in enumerate(["PauliX", "PauliY", "PauliZ"], 1):
        inserted = np.zeros((4, len(circuit.template.wires)), np.int8)
        inserted[:, edge] = letter
        rows = twirled(circuit.timeline, circuit.variants(np.zeros(0), circuit.bases[0], 0, inserted), rng)
        expected = value_of([*gates[:4], Gate(name, (LINE[1],)), *gates[4:]], word)
        assert abs(expected) > 0.1
        assert [row_value(circuit, rows, row, np.ones(3, bool)) for row in range(4)] == pytest.approx([expected] * 4)


@pytest.mark.parametrize("faulty", range(5))
def test_a_coherent_error_in_a_run_of_cz_is_twirled_into_pauli_errors(faulty):
    """A turn by θ after one gate acts on average as that Pauli error does with the chance sin²(θ/2)."""
    gates, word, circuit = runs_of_cz()
    rows = twirled(circuit.timeline, circuit.variants(np.zeros(0), circuit.bases[0], 64), np.random.default_rng(0))
    signs, read = (-1) ** rows.flipped.sum(axis=1), dict.fromkeys(LINE, "Z")

    def with_fault(gates, fault):
        at = 1 + [index for index, gate in enumerate(gates) if gate.name == "CZ"][faulty]
        return [*gates[:at], fault, *gates[at:]]

    for axis in "XZ":
        turned = with_fault(circuit.gates, Gate(f"R{axis}", (LINE[1],), (0.6,)))
        values = signs * [value_of(turned, read, angles) for angles in rows.angles]
        flipped, chance = with_fault(gates, Gate(f"Pauli{axis}", (LINE[1],))), math.sin(0.3) ** 2
        expected = (1 - chance) * value_of(gates, word) + chance * value_of(flipped, word)
        assert values.mean() == pytest.approx(expected, abs=1e-9 + 2 * values.std() / 8)


def test_a_probe_keeps_the_angles_that_its_path_does_not_feel():
    gates = [Gate("RZ", (LINE[1],), (0.7,)), Gate("SX", (LINE[1],)), Gate("CZ", tuple(LINE[:2]))]
    circuit = TwirledCircuit(template_of(gates, LINE[:1], is_input), AnyEntangler(PERTH), [[{LINE[0]: "Z"}]])
    target = probe_target(circuit, np.zeros(0), circuit.bases[0], np.ones(1), 8, rng := np.random.default_rng(0))
    spectator = circuit.template.starts[LINE[1]]
    assert (
        draw_probes(circuit.template, [target], 2, rng).variants.dressings[spectator, :, 0] % (math.pi / 2) > 0.1
    ).all()


@settings(max_examples=12)
@given(seeds, st.booleans())
def test_the_amplitudes_of_all_paths_add_up_to_the_value(seed, dynamic):
    (gates, inputs, words, circuit), rng = random_circuit(seed, dynamic), np.random.default_rng(seed)
    (basis,) = circuit.bases
    ensemble = PathSampler(circuit.template, inputs, basis.axes).draw(basis.strings, 4000, rng)
    assert ensemble.amplitudes.sum(axis=1) == pytest.approx([value_of(gates, word) for word in words], abs=0.01)
    large = (ensemble.amplitudes**2).sum(axis=1) > 0.05
    shares = ensemble.amplitudes[large] ** 2 / (ensemble.amplitudes[large] ** 2).sum(axis=1, keepdims=True)
    assert ensemble.weights[large] == pytest.approx(shares, abs=1e-3)


@settings(max_examples=12)
@given(seeds, st.booleans())
def test_merged_errors_act_alike_at_any_input(seed, dynamic):
    (_, inputs, _, circuit), rng = random_circuit(seed, dynamic), np.random.default_rng(seed)
    basis, inputs = circuit.bases[0], rng.uniform(0, 6, len(inputs))
    classes, errors = basis.classes, rng.choice(len(circuit.errors.source), 6)
    number = classes.members.toarray().argmax(axis=0)[errors]
    own, leaders = (with_errors(circuit, inputs, chosen, rng) for chosen in (errors, classes.leader[number]))
    for row, error in enumerate(errors):
        string = rng.integers(len(basis.strings))
        reads, fixed = basis.strings[string], classes.fixed[number[row], string]
        led = row_value(circuit, leaders, 1 + row, reads)
        assert row_value(circuit, own, 1 + row, reads) == pytest.approx(classes.relative[error, string] * led)
        assert not fixed or led == pytest.approx(fixed * row_value(circuit, own, 0, reads))


def test_a_clifford_circuit_needs_no_insertion_and_a_trained_angle_is_never_clifford():
    def classes(angle):
        gates = [Gate("SX", (LINE[0],)), Gate("CZ", tuple(LINE[:2])), Gate("RZ", (LINE[0],), (angle,))]
        gates += [Gate("CZ", tuple(LINE[:2])), Gate("RZ", (LINE[0],), (angle,))]
        circuit = TwirledCircuit(template_of(gates, LINE[:1], is_input), AnyEntangler(PERTH), [[{LINE[0]: "Y"}]])
        return int((circuit.bases[0].classes.fixed == 0).sum())

    assert classes(0.0) == 0
    assert classes(np.array(0.0)) == classes(0.4) > 0


def test_echoes_are_staggered_on_neighbours_that_wait_together():
    waiting, busy = (Qubit(1), Qubit(2)), (Qubit(5), Qubit(6))
    join, barrier = Gate("CNOT", waiting), Gate(ir.BARRIER, waiting + busy)
    gates = [join, barrier, *[Gate("CNOT", busy)] * 16, barrier, join]
    template, words = template_of(gates, waiting, is_input), [[dict.fromkeys(waiting, "Z")]]

    def errors(timeline):
        first, second = (timeline.intervals[edge] for edge in template.steps[0].edges)
        return np.array(
            [phase_error(timeline, first), phase_error(timeline, second), coupling_error(timeline, first, second)]
        )

    bare, echoed = Timeline(template, Machine(PERTH)), TwirledCircuit(template, Machine(PERTH), words).timeline
    first, second = (echoed.intervals[edge].echoes for edge in template.steps[0].edges)
    assert first and second and first != second
    assert (errors(echoed) < errors(bare) / 20).all()
