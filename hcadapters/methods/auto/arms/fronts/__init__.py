"""The arms of a run with several objectives."""
