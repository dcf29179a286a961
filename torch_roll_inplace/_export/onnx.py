import sys

import torch
from torch import Tensor


def is_exporting() -> bool:
    return "torch.onnx" in sys.modules and torch.onnx.is_in_onnx_export()


def assign(input: Tensor, values: Tensor) -> None:
    input.copy_(values)
