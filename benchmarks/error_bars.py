"""Whether the error bars are honest, how the bias falls, and what the default allocation saves. All on QAOA."""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from common import Targets, circuits

import pennylane_qnec as qnec

CASE = circuits.ACCURACY_SUITE["qaoa"]
SHOTS = 181 * 1024


def qnode(tau: float, shots: int | None = None, seed: int = 0) -> qml.QNode:
    return CASE.qnode(qml.device("qnec.mixed", noise=qnec.amplitude_damping(tau), seed=seed), shots)


def reported(seed: int, shots: int = SHOTS, **settings: Any) -> tuple[float, float]:
    result = qnec.report(qnec.mitigate(qnode(circuits.strength(0.2), shots, seed), seed=10**6 + seed, **settings))()
    return result.mitigated, result.stderr


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=300)
    runs, targets = range(parser.parse_args().runs), Targets()
    for gadget in ("ancilla", "reset"):
        for order, least in ((1, 1.9), (2, 2.8), (3, 3.7)):
            errors = [qnec.mitigate(qnode(tau), order=order, gadget=gadget)() - CASE.ideal for tau in (0.001, 0.002)]
            targets.check(f"Slope of the bias at order {order}, {gadget} gadget", np.log2(errors[1] / errors[0]), least)
    with ProcessPoolExecutor(2) as pool:
        spread = {}
        for order, mean in ((1, qnec.mitigate(qnode(circuits.strength(0.2)))()), ("all", CASE.ideal)):
            values, errors = np.array(list(pool.map(partial(reported, order=order), runs))).T
            spread[order] = np.var(values)
            covered = 100 * np.mean(abs(values - mean) <= 2 * errors)
            targets.check(f"Runs within ±2 standard errors, order {order}, %", covered, 92, 98)
        equal = [value for value, _ in pool.map(partial(reported, shots=1024, allocation="equal", prune=False), runs)]
    targets.check("Shots of the paper's equal allocation over ours, at equal precision", np.var(equal) / spread[1], 30)
    targets.finish()


if __name__ == "__main__":
    main()
