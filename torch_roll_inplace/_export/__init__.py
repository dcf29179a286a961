"""What the TorchScript tracer and the ONNX exporters need from a roll."""
