"""Takes a roll of a tensor from parsed arguments to moved bytes. Start reading at `choose.py`."""
