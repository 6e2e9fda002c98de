"""Translation between PennyLane's tapes and our circuits."""
