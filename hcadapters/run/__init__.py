"""The loop that evaluates an objective. Nothing here is public."""
