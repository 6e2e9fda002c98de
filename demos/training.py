"""What the two training demos share."""

import argparse
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pennylane as qml

import pennylane_qnec as qnec


def compare(
    raw: qml.QNode, start: np.ndarray, exact: float, optimizer: Callable[[], qml.GradientDescentOptimizer], steps: int
) -> dict[str, list[float]]:
    """Train with and without mitigation, and print how close each run ends to the exact energy."""
    curves: dict[str, list[float]] = {}
    for name, cost in (("raw", raw), ("mitigated", qnec.mitigate(raw))):
        angles, stepper, curves[name] = qml.numpy.array(start), optimizer(), []
        for _ in range(steps):
            angles, energy = stepper.step_and_cost(cost, angles)
            curves[name].append(float(energy))
        print(f"{name:10} {curves[name][-1]:.5f}   error {curves[name][-1] - exact:+.5f}")
    print(f"{'exact':10} {exact:.5f}")
    print(f"Mitigation ends {gain(curves, exact):.0f} times closer.")
    return curves


def gain(curves: dict[str, list[float]], exact: float) -> float:
    return abs((curves["raw"][-1] - exact) / (curves["mitigated"][-1] - exact))


def main(train: Callable[[], tuple[dict[str, list[float]], float]]) -> None:
    parser = argparse.ArgumentParser(description=train.__doc__)
    parser.add_argument("--figure", type=Path, help="also draw the training curves into this file")
    path = parser.parse_args().figure
    curves, exact = train()
    if path:
        qnec.plots.training(curves, exact).savefig(path, dpi=90)
