import circuits
import numpy as np
import pennylane as qml
import training

import pennylane_qnec as qnec


def train() -> tuple[dict[str, list[float]], float]:
    """Find the largest cut of a square with QAOA, under relaxation."""

    @qml.qnode(qml.device("qnec.mixed", noise=qnec.amplitude_damping(0.005)))
    def cost(angles: np.ndarray) -> qml.measurements.ExpectationMP:
        circuits.qaoa(angles)
        return qml.expval(circuits.MAXCUT)

    start = np.array([[1.8, 0.8], [2.3, 1.3]])
    return training.compare(cost, start, -4.0, lambda: qml.GradientDescentOptimizer(0.02), 50), -4.0


if __name__ == "__main__":
    training.main(train)
