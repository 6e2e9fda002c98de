"""Pauli transfer matrices and power series."""
