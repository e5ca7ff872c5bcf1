"""The engine of ask and tell, written once for all methods. Nothing here is public."""
