"""Searches that sample and select."""
