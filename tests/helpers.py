import numpy as np
import pennylane as qml

import pennylane_qnec as qnec

MODELS = {
    "amplitude_damping": qnec.amplitude_damping,
    "dephasing": qnec.dephasing,
    "thermal": lambda tau, **options: qnec.thermal(tau, 0.4, **options),
    "pauli": lambda tau, **options: qnec.pauli(tau, tau / 2, tau / 4, **options),
    "depolarizing": qnec.depolarizing,
}
OBSERVABLE = qml.Z(0) @ qml.X(1) + 0.7 * qml.Y(2) - 0.4 * qml.Z(1) @ qml.Z(2)


def small(x=0.7):
    """Three wires, with idle stretches and no symmetry."""
    qml.RY(x, 0)
    qml.RX(1.9, 2)
    qml.CNOT([0, 1])
    qml.RY(1.1, 1)
    qml.CRX(0.8, [2, 1])
    qml.RZ(0.4 * x, 2)
    qml.H(0)


def qnode(device, measure=lambda: qml.expval(OBSERVABLE), gates=small, **options):
    def circuit(*args):
        gates(*args)
        return measure()

    return qml.QNode(circuit, qml.device(device) if isinstance(device, str) else device, **options)


def mixed(noise=None, **options):
    return qml.device("qnec.mixed", noise=noise, **options)


def ideal(*args, **options):
    return qnode("default.qubit", **options)(*args)


def group_of(mitigated, *args):
    return qml.workflow.construct_batch(mitigated)(*args)[0]


def circuit_by_circuit(mitigated, *args):
    """The result of running each of the group's tapes, with no tuned path."""
    tapes, finish = qml.workflow.construct_batch(mitigated)(*args)
    return finish(qml.execute(tapes, mitigated.device))[0]


def slope(error_at, tau=0.002):
    return np.log2(np.linalg.norm(error_at(tau)) / np.linalg.norm(error_at(tau / 2)))
