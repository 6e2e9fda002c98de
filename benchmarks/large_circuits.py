"""Wide circuits and molecules: shots, bounds and simulation, beside qiskit-addon-slc and pauli-prop.

`make large` gives the peers an environment of their own.
"""

import argparse
import json
import resource
import subprocess
from functools import reduce
from itertools import product
from pathlib import Path

import numpy as np
import pennylane as qml
from common import Targets, print_table, timed
from pennylane import numpy as pnp

import pennylane_qnec as qnec

import kicked_ising  # isort: skip (common puts the demos on the path)

FEZ = qnec.Calibration.load("fake_fez")
PAIRS = ["".join(word) for word in product("IXYZ", repeat=2)][1:]
GATE_ERROR = 0.004  # the mean rate of a two-qubit gate's errors, which is a good Eagle's
SLC_TERMS = 1000
TOLERANCES = (0.01, 0.003, 0.03, 0.1)
SLC_CASES = {
    "Z, 4 steps at π/4": ({62: "Z"}, 4, np.pi / 4),
    "Z, 5 steps at π/8": ({62: "Z"}, 5, np.pi / 8),
}


def peer(options: argparse.Namespace, name: str, word: dict[int, str], **request: object) -> dict:
    request |= {"peer": name, "word": list(word.items()), "qubits": kicked_ising.QUBITS, "layers": kicked_ising.LAYERS}
    command = [options.peer_python, str(Path(__file__).with_name("propagation_peers.py"))]
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    done = subprocess.run(command, input=json.dumps(request), stdout=subprocess.PIPE, text=True, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    answer = json.loads(done.stdout)
    # Its workers' time is not in its own CPU time, and its wall time also holds what other programs took.
    answer["seconds"] = min(answer["seconds"], after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime)
    return answer


def chain(device: qml.devices.Device, wires: int, steps: int, shots: object = None, each: bool = False) -> qml.QNode:
    def circuit() -> object:
        kicked_ising.steps(0.5, steps, [[(wire, wire + 1) for wire in range(odd, wires - 1, 2)] for odd in (0, 1)])
        return [qml.expval(qml.Z(wire)) for wire in range(wires)] if each else qml.expval(qml.Z(wires // 2))

    return qml.QNode(circuit, device, shots=shots)


def shots(_: argparse.Namespace, targets: Targets) -> None:
    from qiskit_ibm_runtime.fake_provider import FakeFez

    rows = []
    for steps, each, tolerance in ((6, False, 0.0), (6, False, 0.003), (9, False, 0.003), (6, True, 0.0)):
        device = qml.device("qnec.ibm", wires=40, backend=FakeFez(), optimization_level=3)
        mitigated = qnec.mitigate(chain(device, 40, steps, 50_000, each), order="all", tolerance=tolerance, seed=0)
        plan, seconds = timed(qnec.plan(mitigated))
        measured = "Z on each wire" if each else "Z in the middle"
        rows.append((steps, measured, tolerance, f"{plan.shots_for(0.01):,}", plan.gamma, plan.bias_bound, seconds))
        if (steps, tolerance) == (6, 0.003):
            targets.check("40-qubit chain: shots for ±0.01", plan.shots_for(0.01), most=50_000)
    print_table(["Steps", "Measured", "Tolerance", "Shots for ±0.01", "Gamma", "Bias bound", "Seconds to plan"], rows)


def patch(options: argparse.Namespace, targets: Targets) -> None:
    """A piece of the chain that can be simulated, against what its plan says."""
    device = qml.device("qnec.mixed", noise=FEZ.noise(optimization_level=3), seed=0)
    ideal = chain(qml.device("default.qubit"), 6, 6)()

    def mitigated(count: object, seed: int) -> qml.QNode:
        return qnec.mitigate(chain(device, 6, 6, count), order="all", tolerance=0.003, seed=seed)

    plan = qnec.plan(mitigated(50_000, 0))()
    needed = plan.shots_for(0.01)
    values = np.ravel([mitigated([(needed, 50)], seed)() for seed in range(options.draws)])
    bias = abs(np.mean([mitigated(None, seed)() for seed in range(options.draws)]) - ideal)
    targets.check(f"6-qubit patch: standard deviation at the {needed:,} shots planned", values.std(), most=0.01)
    targets.check("6-qubit patch: bias", bias, most=plan.bias_bound)


def overhead(options: argparse.Namespace, targets: Targets) -> None:
    """Each two-qubit gate is followed by its own 15 Pauli errors, with uneven rates. Insertions are noise-free."""
    rng, signs = np.random.default_rng(0), qnec.algebra.pauli.commutation_signs(2)
    rates = {pair: rng.exponential(GATE_ERROR / 15, 15) for layer in kicked_ising.LAYERS for pair in layer}
    words = [reduce(np.kron, (qml.matrix(getattr(qml, letter)(0)) for letter in word)) for word in ["II", *PAIRS]]
    chances = {pair: signs @ np.exp((signs[:, 1:] - 1) @ own) / 16 for pair, own in rates.items()}
    kraus = {pair: [p**0.5 * word for p, word in zip(own, words, strict=True)] for pair, own in chances.items()}

    def after_gate(op: qml.operation.Operator, **_: object) -> None:
        qml.QubitChannel(kraus[tuple(op.wires)], op.wires)

    noise = qml.NoiseModel({qml.noise.op_eq(qml.IsingZZ): after_gate})
    terms = [
        [
            (word.replace("I", ""), [wire for wire, letter in zip(pair, word, strict=True) if letter != "I"], rate)
            for pair in layer
            for word, rate in zip(PAIRS, rates[pair], strict=True)
        ]
        for layer in kicked_ising.LAYERS
    ]
    rows = []
    for name, (word, steps, angle) in SLC_CASES.items():

        @qml.qnode(qml.device("default.mixed"), shots=10**6)
        def circuit(word: dict[int, str] = word, steps: int = steps, angle: float = angle) -> object:
            kicked_ising.steps(angle, steps)
            return qml.expval(kicked_ising.observable(word))

        plans = [timed(qnec.plan(qnec.mitigate(circuit, noise, "all", tolerance=t, seed=0))) for t in TOLERANCES]
        ours, seconds = [plan.shots_for(0.001) / 1e6 for plan, _ in plans], plans[0][1]
        theirs = {"overheads": [np.nan] * len(ours), "seconds": np.nan}
        if options.peer_python:
            case = {"steps": steps, "angle": angle, "noise": terms, "tolerances": TOLERANCES, "terms": SLC_TERMS}
            theirs = peer(options, "slc", word, **case)
            worst = max(np.divide(ours, theirs["overheads"]))
            targets.check(f"{name}: our overhead over SLC's, at the worst bound", worst, most=1)
            targets.check(f"{name}: SLC's time over ours", theirs["seconds"] / seconds, least=5)
        both = [f"{ours[at]:.3g} / {theirs['overheads'][at]:.3g}" for at in np.argsort(TOLERANCES)]
        rows.append((name, *both, f"{seconds:.1f} / {theirs['seconds']:.0f}"))
    print_table(["Ours / SLC's", *(f"Bias ≤ {own}" for own in sorted(TOLERANCES)), "Seconds"], rows)


def truncation(options: argparse.Namespace, targets: Targets) -> None:
    def curve(size: float, angles: list[float]) -> np.ndarray:
        @qml.qnode(qml.device("qnec.mixed", truncate=size))
        def circuit(angle: float) -> qml.measurements.ExpectationMP:
            kicked_ising.steps(angle)
            return qml.expval(kicked_ising.observable())

        return np.array(list(map(circuit, angles)))

    if not options.exact:
        print("\nThe 127-qubit values are left out: --exact names no file of them.")
        return
    known = json.loads(Path(options.exact).read_text())["exact"]
    angles, exact = list(map(float, known)), np.array(list(known.values()))
    curve(0.1, angles[:1])  # loads the compiled loops
    ours = []
    for size in (2e-3, 1e-3, 5e-4, 2e-4):
        values, seconds = timed(lambda size=size: curve(size, angles))
        ours.append((f"truncate={size:g}", np.abs(values - exact).max(), seconds))
    targets.check("127 qubits: largest error at truncate=2e-4", ours[-1][1], most=0.003)
    targets.check("127 qubits: peak memory, GB", resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6, most=2)
    theirs = []
    for size in (1e-3, 3e-4) if options.peer_python else ():
        answer = peer(options, "pauli-prop", kicked_ising.WORD, steps=5, angles=angles, atol=size, terms=2_000_000)
        theirs.append((f"pauli-prop, atol={size:g}", np.abs(answer["values"] - exact).max(), answer["seconds"]))
    print_table([f"{len(angles)} angles", "Largest error", "Seconds"], ours + theirs)
    for name, error, seconds in theirs:
        quickest = min((own for _, own_error, own in ours if own_error <= error), default=np.inf)
        targets.check(f"{name}: its time over ours at no larger an error", seconds / quickest, least=1)


def chemistry(_: argparse.Namespace, targets: Targets) -> None:
    device = qml.device("qnec.mixed", noise=FEZ)
    lithium = qml.qchem.Molecule(["Li", "H"], np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 2.97]]))
    triangle = np.array([[0.0, 0.0, 0.0], [1.65, 0.0, 0.0], [0.825, 1.43, 0.0]])
    cases = {
        "LiH energy": (lithium, {"active_electrons": 2, "active_orbitals": 5}, [[0, 1, 2, 3]], 30),
        "H₃⁺ gradient": (qml.qchem.Molecule(["H"] * 3, triangle, charge=1), {}, [[0, 1, 2, 3], [0, 1, 4, 5]], 15),
    }
    rows = []
    for name, (molecule, active, excitations, most) in cases.items():
        hamiltonian, wires = qml.qchem.molecular_hamiltonian(molecule, **active)

        @qml.qnode(device)
        def raw(angles: np.ndarray, problem: tuple = (hamiltonian, wires, excitations)) -> object:
            qml.BasisState(qml.qchem.hf_state(2, problem[1]), range(problem[1]))
            for angle, on in zip(angles, problem[2], strict=True):
                qml.DoubleExcitation(angle, on)
            return qml.expval(problem[0])

        def seconds(qnode: qml.QNode, angle: float, name: str = name, count: int = len(excitations)) -> float:
            call = qml.grad(qnode) if "gradient" in name else qnode
            return timed(lambda: call(pnp.full(count, angle)))[1]

        plain = min(seconds(raw, angle) for angle in (0.1, 0.2, 0.3))
        first, later = (seconds(qnec.mitigate(raw), angle) for angle in (0.1, 0.2))
        rows.append((name, wires, len(hamiltonian), plain, first, later))
        targets.check(f"{name}: a first mitigated call, in raw ones", first / plain, most=most)
    print_table(["Seconds", "Qubits", "Terms", "Raw", "First order, first call", "Later calls"], rows)


def main() -> None:
    parts = {part.__name__: part for part in (truncation, shots, patch, overhead, chemistry)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=list(parts), default=list(parts))
    parser.add_argument(
        "--peer-python", help="the Python of an environment with the peers; without it, they are left out"
    )
    parser.add_argument("--exact", help='a JSON file whose "exact" maps angles to the 127-qubit circuit\'s values')
    parser.add_argument("--draws", type=int, default=4, help="groups drawn for the patch, each run 50 times")
    options, targets = parser.parse_args(), Targets()
    for name in options.only:
        parts[name](options, targets)
    targets.finish()


if __name__ == "__main__":
    main()
