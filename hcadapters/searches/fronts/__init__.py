"""The parts of the search for a Pareto front."""
