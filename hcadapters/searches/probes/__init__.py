"""Searches that measure something of the objective, and do not minimise it."""
