"""From a call with parsed arguments to moved bytes. `choose.py` is the place to start reading."""
