"""`learn=True` beside IBM's Estimator, on devices whose noise neither knows. Every shot is counted.

Run it with `make learning`. Each run is added to a store as it ends, so that the work can be cut short and resumed,
and so that the Estimator's runs can come from another environment. `learning_figures.py` sums the store up.
"""

import argparse
import json
import time
import warnings
from dataclasses import replace
from itertools import product
from pathlib import Path

import pennylane as qml
from cases import Case
from qiskit.providers import BackendV2
from sampler_service import answering
from suites import BACKENDS, SUITES, Setting

import pennylane_qnec as qnec

# The options of qnec.mitigate, and the factor on the suite's shots.
OURS = {
    "learn": ({"learn": True}, 1),
    "learn, ten times the shots": ({"learn": True}, 10),
    "learn, second call": (
        {"learn": True},
        1,
    ),  # after one with a tenth of the shots, so that its plan knows the device
    "learn, all orders": ({"learn": True, "order": "all"}, 1),
    "learn, fewest circuits": ({"learn": True, "max_circuits": 72}, 20_000 / 128_000),
    "learn, fewest shots": ({"learn": True}, 144 / 128_000),
    "calibration": ({"order": "all", "max_circuits": 500}, 1),
}
PLACE = ("suite", "backend", "seed", "circuit", "method")


def ours(case: Case, backend: BackendV2, method: str, seed: int) -> dict[str, float]:
    options, factor = OURS[method]
    shots = round(case.shots * factor)
    device = qml.device("qnec.ibm", case.wires, backend, case.qubits, optimization_level=3, seed=seed, progress=False)
    mitigated = qnec.mitigate(case.qnode(device, shots), **options)
    with answering(backend):
        if method == "learn, second call":
            qml.set_shots(mitigated, shots // 10)()
        plan = qnec.plan(mitigated)()
        with qml.Tracker(device) as tracker:
            result = qnec.report(mitigated)()
    assert tracker.totals["shots"] <= shots
    figures = {"value": result.mitigated, "stderr": result.stderr, "bias": result.bias, "raw": result.raw}
    figures |= {"rescaled": sum(result.by_order[:2]), "planned": plan.shots_for(result.stderr) / shots}
    figures |= {"passed": not result.check or result.check.passed, **result.stderr_parts}
    return {name: float(value) for name, value in figures.items()}


def stored(path: Path) -> list[dict]:
    return list(map(json.loads, path.read_text().splitlines() if path.exists() else []))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--suites", nargs="+", default=["plain", "rough", "varied", "depth"], choices=list(SUITES))
    parser.add_argument("--methods", nargs="+", default=["learn"], help="ours, or those of estimator_peer.py")
    parser.add_argument("--backends", nargs="+", default=BACKENDS)
    parser.add_argument("--seeds", nargs="+", type=int, default=range(10, 14))
    parser.add_argument("--circuits", nargs="+", help="run only these")
    parser.add_argument("--store", type=Path, default=Path("figures/learning.jsonl"))
    parser.add_argument("--eagle", type=Path, help="a JSON file of noise that was learned on Eagle devices")
    parser.add_argument("--other", type=Path, help="a folder with another author's devices and circuits")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    options.store.parent.mkdir(exist_ok=True)
    for suite, seed, name in product(options.suites, options.seeds, options.backends):
        trials = SUITES[suite](Setting(name, seed, options.other, options.eagle))
        for circuit, method in product(filter((options.circuits or trials).__contains__, trials), options.methods):
            place, earlier = (suite, name, seed, circuit, method), stored(options.store)
            if any(place == tuple(own[key] for key in PLACE) for own in earlier):
                continue
            start, (backend, case) = time.process_time(), trials[circuit]()
            for own in (own for own in earlier if place[:-1] == tuple(own[key] for key in PLACE[:-1])):
                case = replace(case, exact=lambda _, ideal=own["ideal"]: ideal)
            if method in OURS:
                figures = ours(case, backend, method, seed)
            else:
                from estimator_peer import estimate

                figures = {"value": estimate(case, backend, method, seed)}
            record = dict(zip(PLACE, place, strict=True)) | {"ideal": case.ideal, **figures}
            with options.store.open("a") as stream:
                print(json.dumps(record | {"seconds": time.process_time() - start}), file=stream)


if __name__ == "__main__":
    main()
