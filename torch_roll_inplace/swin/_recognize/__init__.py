"""Finds out what a block does, and answers with a recipe. `verdicts.py` is the way in."""
