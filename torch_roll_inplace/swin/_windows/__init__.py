"""Runs a user's own function of windows a chunk at a time. `mapping.py` has `map_windows_`."""
