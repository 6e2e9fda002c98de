"""Mitiq's ZNE and PEC on the cases given as JSON on standard input.

Mitiq is GPL and pins NumPy, so this runs as a program of its own, in its own environment.
"""

import json
import sys
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import cirq
import numpy as np
from mitiq import pec, zne
from mitiq.zne.inference import ExpFactory, LinearFactory, RichardsonFactory

SCALES = [(1, 3), (1, 2, 3), (1, 3, 5)]
Kraus = list[np.ndarray]
INSERTIONS: list[Kraus] = [[np.eye(2)], [np.diag([1.0, -1.0])], [np.diag([1.0, 0.0]), np.eye(2, k=1)]]


def apply(state: np.ndarray, kraus: Kraus, wires: list[int]) -> np.ndarray:
    half, count = state.ndim // 2, len(wires)
    doubled = sum(np.kron(operator, operator.conj()) for operator in kraus).reshape([2] * 4 * count)
    axes = [*wires, *(half + wire for wire in wires)]
    return np.moveaxis(np.tensordot(doubled, state, (range(2 * count, 4 * count), axes)), range(2 * count), axes)


def distribution(circuit: cirq.Circuit, wires: int, tau: float, after: Callable | None = None) -> np.ndarray:
    """Damping follows every moment, on every wire. ``after`` may then change the state at that site."""
    state = np.eye(4**wires, 1, dtype=complex).reshape([2] * 2 * wires)
    damping = list(cirq.kraus(cirq.amplitude_damp(-np.expm1(-tau))))
    for layer, moment in enumerate(circuit):
        for op in moment:
            state = apply(state, [cirq.unitary(op)], [qubit.x for qubit in op.qubits])
        for wire in range(wires):
            state = apply(state, damping, [wire])
            state = after(state, layer * wires + wire, wire) if after else state
    return np.diag(state.reshape(2**wires, -1)).real


def extrapolations(circuit: cirq.Circuit, case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    diagonal, results = np.array(case["diagonal"]), {}
    fits = {
        "linear": LinearFactory.extrapolate,
        "Richardson": RichardsonFactory.extrapolate,
        "exponential": ExpFactory.extrapolate,
        "exponential to the mixed state": partial(ExpFactory.extrapolate, asymptote=diagonal.mean()),
        "exponential to the ground state": partial(ExpFactory.extrapolate, asymptote=diagonal[0]),
    }
    for scales in SCALES:
        shots, means = case["shots"] // len(scales), []
        for scale in scales:
            chances = distribution(zne.scaling.fold_global(circuit, scale), case["wires"], case["tau"]).clip(0)
            means.append(rng.multinomial(shots, chances / chances.sum(), case["repeats"]) @ diagonal / shots)
        for name, fit in fits.items():
            try:
                errors = np.array([fit(scales, list(values)) for values in zip(*means, strict=True)]) - case["ideal"]
            except (ValueError, zne.inference.ExtrapolationError):  # too few points, or no convergence
                continue
            rms = float(np.sqrt(np.mean(errors**2)))
            results[f"{name} {scales}"] = {"bias": float(errors.mean()), "rms": rms, "circuits": len(scales)}
    return results


def cancellation(circuit: cirq.Circuit, case: dict[str, Any], rng: np.random.Generator) -> dict[str, Any]:
    """With Takagi's optimal decomposition, and with insertions that are themselves free of noise."""
    wires, diagonal, survival = case["wires"], np.array(case["diagonal"]), np.exp(-case["told_tau"])
    weights = [(1 + survival**0.5) / 2 / survival, (1 - survival**0.5) / 2 / survival, 1 - 1 / survival]
    gates = [cirq.I, cirq.Z, cirq.ResetChannel()]
    qubit = cirq.LineQubit(0)
    options = [pec.NoisyOperation(cirq.Circuit(gate(qubit))) for gate in gates]
    inverse = pec.OperationRepresentation(cirq.Circuit(cirq.I(qubit)), options, weights)
    sites = cirq.Circuit([cirq.I(qubit)] * (len(circuit) * wires))
    samples, signs, norm = pec.sample_circuit(sites, [inverse], int(rng.integers(2**31)), 2 * case["circuits"])
    picks = [tuple(gates.index(op.gate) for op in sample.all_operations()) for sample in samples]

    @cache
    def moments(pick: tuple[int, ...]) -> tuple[float, float]:
        def insert(state: np.ndarray, site: int, wire: int) -> np.ndarray:
            return apply(state, INSERTIONS[pick[site]], [wire]) if pick[site] else state

        chances = distribution(circuit, wires, case["tau"], insert)
        return chances @ diagonal, chances @ diagonal**2 - (chances @ diagonal) ** 2

    def undo(state: np.ndarray, _: int, wire: int) -> np.ndarray:
        return sum(weight * apply(state, kraus, [wire]) for weight, kraus in zip(weights, INSERTIONS, strict=True))

    means, variances = np.array(list(map(moments, picks))).T
    # It gets the observable centred on its raw mean, as ours is, although Mitiq does not do that itself.
    spread = np.var(norm * np.array(signs) * (means - moments((0,) * len(picks[0]))[0]))
    variance = spread / case["circuits"] + norm**2 * variances.mean() / case["shots"]
    bias = float(distribution(circuit, wires, case["tau"], undo) @ diagonal - case["ideal"])
    return {"bias": bias, "rms": float(np.sqrt(bias**2 + variance)), "circuits": len(set(picks[: case["circuits"]]))}


def run(case: dict[str, Any]) -> dict[str, Any]:
    circuit = cirq.Circuit(
        cirq.Moment(
            cirq.MatrixGate(np.array(real) + 1j * np.array(imaginary))(*map(cirq.LineQubit, wires))
            for real, imaginary, wires in layer
        )
        for layer in case["layers"]
    )
    rng = np.random.default_rng(0)
    return {"zne": extrapolations(circuit, case, rng), "pec": cancellation(circuit, case, rng)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    json.dump(run(json.load(sys.stdin)), sys.stdout)
