"""Chooses between chunks and the stock code, and runs neither. `plan.py` is the way in."""
