"""Rolls a DTensor by point-to-point exchange. `choose.py` imports this when it first meets one."""
