"""Ideal, raw and mitigated values of the paper's hardware circuit, from a stored calibration."""

import circuits
import pennylane as qml

import pennylane_qnec as qnec


def main() -> None:
    calibration = qnec.Calibration.load("fake_perth")
    case = circuits.Case(circuits.repeated_cz, circuits.parity(2), 2)
    device = qml.device("qnec.mixed", noise=calibration.noise(layout=[1, 3]), seed=0)
    mitigated = qnec.mitigate(case.qnode(device, shots=100_000))
    result = qnec.report(mitigated)()
    print(f"X, X and 15 CZ gates on qubits 1 and 3, simulated from {calibration}\n")
    print(qnec.plan(mitigated)(), end="\n\n")
    print(f"ideal      {case.ideal:.4f}")
    print(f"raw        {result.raw:.4f} ± {result.raw_stderr:.4f}")
    print(f"mitigated  {result.mitigated:.4f} ± {result.stderr:.4f}")


if __name__ == "__main__":
    main()
