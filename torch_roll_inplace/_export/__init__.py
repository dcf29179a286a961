"""Keeps rolls right in fx graphs, TorchScript traces and ONNX exports, for `_operators/`."""
