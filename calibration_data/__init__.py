"""Stored calibrations. README.md says where their numbers come from."""
