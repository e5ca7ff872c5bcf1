"""Descents from one point, and their parts."""
