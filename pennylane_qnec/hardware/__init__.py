"""Qiskit and IBM Runtime: circuits, jobs, the journal and T1/T2 measurement."""
