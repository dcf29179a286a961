"""Runs a recipe, or any function of windows, a chunk at a time. `block.py` is the way in."""
