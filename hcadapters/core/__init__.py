"""The data and the contracts that all layers share. It imports nothing from above it."""
