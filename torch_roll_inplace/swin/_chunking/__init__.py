"""Runs a recipe, or any function of windows, a chunk at a time. `run.py` is the way in."""
