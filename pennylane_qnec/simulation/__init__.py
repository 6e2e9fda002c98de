"""The Pauli-basis simulator behind qnec.mixed."""
