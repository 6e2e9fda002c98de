import numpy as np
import pennylane as qml
import training

import pennylane_qnec as qnec


def train() -> tuple[dict[str, list[float]], float]:
    """Find the ground state of H₂ under relaxation and dephasing."""
    molecule = qml.qchem.Molecule(["H", "H"], np.array([[0.0, 0.0, 0.0], [0.0, 0.0, 1.4]]))
    hamiltonian, wires = qml.qchem.molecular_hamiltonian(molecule)
    exact = float(np.linalg.eigvalsh(qml.matrix(hamiltonian))[0])

    @qml.qnode(qml.device("qnec.mixed", noise=qnec.amplitude_damping(0.002) + qnec.dephasing(0.0005)))
    def energy(angle: float) -> qml.measurements.ExpectationMP:
        qml.BasisState(qml.qchem.hf_state(2, wires), range(wires))
        qml.DoubleExcitation(angle, range(wires))
        return qml.expval(hamiltonian)

    return training.compare(energy, np.array(1.0), exact, lambda: qml.GradientDescentOptimizer(0.4), 25), exact


if __name__ == "__main__":
    training.main(train)
