"""What Inductor, the TorchScript tracer and the ONNX exporters each need from a roll."""
