"""The ask/tell contract, written once for all methods. Nothing here is public."""
