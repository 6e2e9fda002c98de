"""How planning and calibration loading grow with size, as ratios within one run."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pennylane as qml
from common import Targets, seconds

import pennylane_qnec as qnec


def planning(wires: int) -> tuple[int, float]:
    @qnec.mitigate(noise=qnec.amplitude_damping(0.001))
    @qml.qnode(qml.device("default.qubit"))
    def circuit() -> qml.measurements.ExpectationMP:
        for layer in range(10):
            for wire in range(layer % 2, wires - 1, 2):
                qml.IsingXY(0.3, [wire, wire + 1])
        return qml.expval(qml.Z(wires // 2))

    return qnec.plan(circuit)().circuits, seconds(qnec.plan(circuit))


def files(qubits: int, folder: Path) -> tuple[Path, Path]:
    lines = ["Qubit,T1 (us),T2 (us),Readout assignment error,CZ error,Gate length (ns)"]
    for qubit, (t1, t2) in enumerate(np.random.default_rng(0).uniform(100, 200, (qubits, 2))):
        partners = [other for other in (qubit - 1, qubit + 1) if 0 <= other < qubits]
        lines.append(f"{qubit},{t1},{t2},0.01," + ",".join(";".join(f"{p}:{v}" for p in partners) for v in (0.002, 68)))
    table, stored = folder / f"{qubits}.csv", folder / f"{qubits}.json"
    table.write_text("\n".join(lines))
    qnec.Calibration.load(table).save(stored)
    return table, stored


def loading_ratio(small: Path, large: Path) -> float:
    """The median over pairs timed back to back, as a shared machine's speed drifts."""
    pairs = [[seconds(partial(qnec.Calibration.load, path), 0) for path in (small, large)] for _ in range(21)]
    return float(np.median([second / first for first, second in pairs]))


def main() -> None:
    targets = Targets()
    (count, narrow), (_, wide) = planning(100), planning(1000)
    targets.check("Local Z on 100 qubits at depth 10: 3dN + 1 over our circuits", 3001 / count, least=10)
    targets.check("Seconds that its plan takes", narrow, most=2)
    targets.check("Plan time, 1,000 qubits over 100", wide / narrow, most=15)
    with tempfile.TemporaryDirectory() as folder:
        for kind, small, large in zip(("CSV", "JSON"), *(files(n, Path(folder)) for n in (150, 1500)), strict=True):
            targets.check(f"Loading {kind}, 1,500 qubits over 150", loading_ratio(small, large), most=15)
    targets.finish()


if __name__ == "__main__":
    main()
