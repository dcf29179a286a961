"""Converted blocks in exports, traces, fx graphs and `torch.compile`."""
