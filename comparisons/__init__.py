"""Head-to-head comparisons of our methods with their peers: ``python -m comparisons --help``."""
