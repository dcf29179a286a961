"""A torch that lacks a private or deprecated name loses only the route that needs it."""

import ast
import json
import os
import re
import sys

import pytest
from helpers import ROOT, need_fork, run_python

PACKAGE = ROOT / "torch_roll_inplace"
TEXT = "".join(path.read_text("utf-8") for path in PACKAGE.glob("_torch_private/*.py"))
NAMES = sorted(set(re.findall(r'"(torch[\w.]*:[\w.]+)"', TEXT)))
# What each name may cost. It may do so only by an error that says what torch lacks.
TORCH_FUNC = {"vmap", "grad", "functionalize", "functionalize a window"}
COMPILED = {"compile", "compile a view", "compile a window", "export"}
VIEWS = {"compile a view", "compile a window", "functionalize", "functionalize a window"}
MAY_LOSE = {
    "_are_functorch_transforms_active": TORCH_FUNC,
    "get_interpreter_stack": TORCH_FUNC,
    "_len_torch_dispatch_stack": {"dispatch mode"},
    "is_legacy_batchedtensor": {"batched gradients"},
    "_AutoDispatchBelowAutograd": {"dispatch mode", *COMPILED},
    **dict.fromkeys(["_is_functional_tensor", "FunctionalTensor", "unfold_ViewMeta"], VIEWS),
    **dict.fromkeys(["get_view_meta_sequence", "apply_view_meta_sequence"], VIEWS),
    "_register_builtin": {"script"},
    "script": {"trace"},
    "_get_tracing_state": {"onnx"},
    "_set_tracing_state": {"onnx"},
    "_get_value_trace": {"onnx"},
    "_set_value_trace": {"onnx"},
}


@pytest.mark.slow
@pytest.mark.parametrize("half", [0, 1])
def test_each_name_in_turn(half):
    need_fork()
    names = [*NAMES, "torch.jit:is_tracing"][half::2]
    env = {"PYTHONPATH": os.pathsep.join(sys.path)}
    output = run_python(ROOT / "tests/operators/without_a_name.py", *names, env=env).stdout
    reports = dict(map(json.loads, re.findall(r"^report: (.*)", output, re.M)))
    assert list(reports) == names, output
    for name, outcomes in reports.items():
        assert outcomes["eager"] == "right", name
        failed = {route: text for route, text in outcomes.items() if text != "right"}
        assert set(failed) <= MAY_LOSE.get(re.split("[:.]", name)[-1], set()), (name, failed)
        assert all("which lacks" in text for text in failed.values()), (name, failed)


def test_no_other_module_has_a_private_or_deprecated_name():
    """Other attributes that start with an underscore are the package's own, or NumPy's."""
    found = set()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level == 0:
                found |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, (ast.Attribute, ast.alias)):
                found.add(ast.unparse(node))
    assert "torch.is_grad_enabled" in found
    risky = r"torch(\.(?!ops\b)\w+)*\.(_[a-zA-Z]|jit|onnx|experimental)|.*\._(base|version|handle)$"
    assert not [name for name in found if re.match(risky, name)]
