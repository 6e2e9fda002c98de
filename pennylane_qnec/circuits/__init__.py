"""Circuits as plain data: native gates, routing, scheduling and gadgets."""
