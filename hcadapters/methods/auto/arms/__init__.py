"""The arms of Auto: how it starts each search, again and again, and when it gives a run up."""
