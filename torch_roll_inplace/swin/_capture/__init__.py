"""Handles converted blocks in exports, traces, fx graphs and `torch.compile`, for `_block.py`."""
