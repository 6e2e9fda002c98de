"""What decays, where, and how much."""
