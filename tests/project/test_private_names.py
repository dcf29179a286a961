"""Torch's private and deprecated names are in one place, and a route imports its own."""

import ast
import re

import pytest
from helpers import ROOT, run_python

PACKAGE = ROOT / "torch_roll_inplace"


@pytest.mark.slow
def test_eager_rolls_import_no_other_route():
    script = """if True:
        import sys, torch, torch_roll_inplace as tri
        torch.ones(3, requires_grad=True).clone().roll_(1).sum().backward()
        for route in ("swin", "inductor", "dynamo"):
            assert f"torch_roll_inplace._torch_private.{route}" not in sys.modules, route
        assert callable(tri.swin.convert_) and not hasattr(tri, "swim")
        """
    run_python("-c", script)


def test_no_other_module_has_a_private_or_deprecated_name():
    """Other attributes that start with an underscore are the package's own, or NumPy's."""
    found = set()
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.glob("_torch_private/*.py")):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 0:
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, (ast.Attribute, ast.alias)):
                found.add(ast.unparse(node))
    assert "torch.is_grad_enabled" in found
    risky = r"torch(\.(?!ops\b)\w+)*\.(_[a-zA-Z]|jit|onnx|experimental)|.*\._(base|version|handle)$"
    assert not [name for name in found if re.match(risky, name)]
