"""Global searches along lines."""
