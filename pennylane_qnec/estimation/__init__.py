"""From measured bits to mitigated values."""
