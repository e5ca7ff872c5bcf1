"""Turns stored results into tables, plots, COCO logs and the generated parts of the docs."""
