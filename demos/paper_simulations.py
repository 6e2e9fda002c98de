"""The paper's simulations: amplitude damping on every wire after every layer, at first order, unpruned."""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import circuits
import numpy as np
import pennylane as qml
from paper_study import Study, draw_gain

import pennylane_qnec as qnec

THETA = 0.2
QAOA = circuits.ACCURACY_SUITE["qaoa"]
ALGORITHMS = {
    "Grover": (circuits.grover, 3),
    "Two-qubit amplification": (circuits.bell_amplification, 2),
    "QAOA": (circuits.qaoa, 4),
}
as_in_the_paper = qnec.mitigate(prune=False, allocation="equal")


def device(theta: float) -> qml.devices.Device:
    return qml.device("qnec.mixed", noise=qnec.amplitude_damping(circuits.strength(theta)), seed=0)


def distribution(gates: Callable[[], None], wires: int, theta: float, shots: Any = None) -> qml.QNode:
    return qml.QNode(lambda: (gates(), qml.probs(range(wires)))[1], device(theta), shots=shots)


def outcome(gates: Callable[[], None], bits: str) -> circuits.Case:
    return circuits.Case(gates, qml.Projector([int(bit) for bit in bits], range(len(bits))), len(bits))


def sweep(study: Study, column: Any, case: circuits.Case, label: str, title: str) -> np.ndarray:
    thetas = np.linspace(0.02, 0.5, 2 if study.small else 25)
    qnodes = [case.qnode(device(theta)) for theta in thetas]
    values = case.ideal, [qnode() for qnode in qnodes], [as_in_the_paper(qnode)() for qnode in qnodes]
    return draw_gain(column, thetas, values, label, "ϑ", title)


def preliminary(study: Study) -> None:
    panels = {
        "X, then H: ⟨X⟩": (circuits.hadamards, qml.X(0), 1),
        "X, then H: ⟨Z⟩": (circuits.hadamards, qml.Z(0), 1),
        "X X, then CH: ⟨ZX⟩": (circuits.controlled_hadamards, qml.Z(0) @ qml.X(1), 2),
        "X X, then CH: ⟨ZZ⟩": (circuits.controlled_hadamards, qml.Z(0) @ qml.Z(1), 2),
    }
    with study.figure("preliminary", 2, 4) as grid:
        ratios = [
            sweep(study, column, circuits.Case(partial(gates, depth), observable, wires), f"d = {depth}", title)
            for column, (title, (gates, observable, wires)) in zip(grid.T, panels.items(), strict=True)
            for depth in (9, 17, 33)
        ]
    for name, own in (("H circuit, ⟨Z⟩", ratios[3:6]), ("CH circuit, ⟨ZZ⟩", ratios[9:])):
        study.compare(f"{name}: RT_QEM at ϑ = 0.02 and depths 9, 17, 33", "above 1, falling", *(r[0] for r in own))


def algorithms(study: Study) -> None:
    with study.figure("algorithms", 2, 3) as grid:
        grover = [sweep(study, grid[:, 0], outcome(circuits.grover, b), f"P({b})", "Grover") for b in ("110", "111")]
        for bits in ("11", "00"):
            sweep(
                study, grid[:, 1], outcome(circuits.bell_amplification, bits), f"P({bits})", "Two-qubit amplification"
            )
        qaoa = sweep(study, grid[:, 2], QAOA, "cost", "QAOA")
    study.compare("Grover and QAOA, least RT_QEM for ϑ ≤ 0.5", "above 1", np.min(grover), np.min(qaoa))
    count = qnec.plan(as_in_the_paper(QAOA.qnode(device(THETA))))().circuits
    study.compare("QAOA depth, circuits, ideal cost", "15, 181, −4", (count - 1) / 12, count, QAOA.ideal)
    both_zero = outcome(circuits.bell_amplification, "00")
    first_order = qnec.mitigate(both_zero.qnode(device(0)), noise=qnec.amplitude_damping(0.01))
    study.compare(
        "Two-qubit amplification, first-order term of P(00)",
        "0",
        round((both_zero.ideal - first_order()) / 0.01, 9) + 0,
    )


def histograms(study: Study) -> None:
    with study.figure("histograms", 1, 3) as grid:
        for axes, (title, (gates, wires)) in zip(grid[0], ALGORITHMS.items(), strict=True):
            raw, places = distribution(gates, wires, THETA), np.arange(2**wires)
            bars = {"ideal": distribution(gates, wires, 0)(), "raw": raw(), "mitigated": as_in_the_paper(raw)()}
            for shift, (label, heights) in zip((-0.27, 0, 0.27), bars.items(), strict=True):
                axes.bar(places + shift, heights, 0.27, label=label)
            axes.set_xticks(places, [f"{place:0{wires}b}" for place in places], rotation=90)
            axes.set(title=f"{title}, ϑ = {THETA}", ylabel="probability")


def variance_against_shots(study: Study) -> None:
    budgets, repeats = 2 ** np.arange(8, 15, 6 if study.small else 1), 5 if study.small else 200
    wanted = {"Grover": ([0b110, 0b111], "4.04, 4.26"), "QAOA": ([0b1010, 0b0101], "4.20, 4.19")}
    with study.figure("variance", 1, 2) as grid:
        for axes, (name, (best, paper)) in zip(grid[0], wanted.items(), strict=True):
            gates, wires = ALGORITHMS[name]
            chances = distribution(gates, wires, THETA)()[best]
            alphas = 1 / (chances * (1 - chances))
            study.compare(f"{name} α for the two best outcomes", paper, *alphas)
            for label, transform in (("raw", lambda qnode: qnode), ("mitigated", as_in_the_paper)):
                runs = [transform(distribution(gates, wires, THETA, [(int(shots), repeats)]))() for shots in budgets]
                axes.loglog(budgets, 1 / np.var(runs, axis=1, ddof=1)[:, best[0]], "o", label=label)
            axes.loglog(budgets, alphas[0] * budgets, "k--", linewidth=0.8, label="α × shots")
            axes.set(title=f"{name}, P({best[0]:0{wires}b})", xlabel="shots for each circuit", ylabel="1 / variance")
            result = qnec.report(as_in_the_paper(distribution(gates, wires, THETA, 10**6)))()
            study.compare(
                f"{name} variance, mitigated over raw", "1.34", *(result.stderr / result.raw_stderr)[best] ** 2
            )


def pec_estimates(theta: float, pool: int, rng: np.random.Generator) -> np.ndarray:
    """Estimates from 181 circuits each, resampled from a pool. As in the paper, insertions take no time."""
    survival = np.exp(-circuits.strength(theta))
    weights = np.array([1 + survival**0.5, 1 - survival**0.5, 2 * (survival - 1)]) / (2 * survival)
    layers: list[list[qml.operation.Operator]] = [[] for _ in range(15)]
    depth = dict.fromkeys(range(4), 0)
    for op in qml.tape.make_qscript(circuits.qaoa)().operations:
        level = max(depth[wire] for wire in op.wires)
        layers[level].append(op)
        depth.update(dict.fromkeys(op.wires, level + 1))
    damping = [qml.AmplitudeDamping(1 - survival, wire) for wire in range(4)]
    insertions = [[[], [qml.Z(wire)], [qml.ResetError(1.0, 0.0, wire)]] for wire in range(4)]

    @cache
    def value(picks: tuple[int, ...]) -> float:
        operations = []
        for layer, own in zip(layers, np.reshape(picks, (15, 4)), strict=True):
            operations += layer + damping + [op for wire, pick in enumerate(own) for op in insertions[wire][pick]]
        return qml.device("qnec.mixed").execute(qml.tape.QuantumScript(operations, [qml.expval(circuits.MAXCUT)]))

    draws = rng.choice(3, (pool, 60), p=abs(weights) / abs(weights).sum())
    scaled = abs(weights).sum() ** 60 * np.sign(weights)[draws].prod(axis=1) * [value(tuple(own)) for own in draws]
    # PEC is unbiased, so the pool's own sampling error is taken out.
    return rng.choice(scaled - scaled.mean() + QAOA.ideal, (100, 181)).mean(axis=1)


def against_pec(study: Study) -> None:
    thetas, rng = [0.045, 0.2] if study.small else [0.045, 0.1, 0.2, 0.3, 0.4, 0.5], np.random.default_rng(0)
    pec = np.array([pec_estimates(theta, 150 if study.small else 1500, rng) for theta in thetas])
    ours = np.array([as_in_the_paper(QAOA.qnode(device(theta)))() for theta in thetas])
    wins = np.mean(abs(pec - QAOA.ideal) > abs(ours - QAOA.ideal)[:, None], axis=1)
    with study.figure("pec", 1, 3) as ((values, shares, squares),):
        values.plot(thetas, pec, "g.", alpha=0.2)
        values.plot(thetas, ours, "o-", label="first order")
        values.plot(thetas, [QAOA.qnode(device(theta))() for theta in thetas], ":", label="raw")
        values.set(title="QAOA; green: PEC with 181 circuits", xlabel="ϑ", ylabel="cost", ylim=(-8, 0))
        shares.plot(thetas, wins, "o-")
        shares.set(xlabel="ϑ", ylabel="share of runs in which PEC is worse", ylim=(0, 1.05))
        squares.semilogy(thetas, np.mean((pec - QAOA.ideal) ** 2, axis=1), "go-", label="PEC")
        squares.semilogy(thetas, (ours - QAOA.ideal) ** 2, "o-", label="first order")
        squares.set(xlabel="ϑ", ylabel="mean squared error")
    study.compare("Share of runs in which PEC is worse, at ϑ = 0.045", "0.99", wins[0])
    study.compare("The same, least over ϑ", "above 0.5", wins.min())


STUDIES = (preliminary, algorithms, histograms, variance_against_shots, against_pec)
