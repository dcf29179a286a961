"""Chooses between chunks and the stock code for `_block.py`. Start reading at `plan.py`."""
