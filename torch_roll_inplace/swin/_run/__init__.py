"""Runs a recipe, or any function of windows, a chunk at a time. Start reading at `block.py`."""
