"""Benchmarks of the adapters, each run inside its host."""
