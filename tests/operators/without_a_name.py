"""Imports the package without each of some names, and tries every route. Usage: MODULE:NAME...

torch has its own uses for these names, so only the package is kept from seeing them: each is
removed for the import, and for whatever the package looks up later.
"""

import contextlib
import gc
import io
import json
import os
import pkgutil
import signal
import sys
import traceback
import warnings

import torch
import torch._inductor.compile_fx
from helpers import Calls
from torch.autograd import forward_ad
from torch.utils.flop_counter import FlopCounterMode

W = torch.arange(5.0)


def eager(roll):
    x = W.clone().requires_grad_()
    y = roll(x * 2)
    roll(y[1:])
    saved = x.exp()
    roll(saved.detach())
    with contextlib.suppress(RuntimeError):
        return torch.autograd.grad(saved.sum(), x)  # the version must have moved
    with torch.inference_mode():
        inferred = roll(W.clone())
    return roll(W.clone()), y, torch.autograd.grad(y @ W, x), inferred


def tangent(roll):
    with forward_ad.dual_level():
        return list(forward_ad.unpack_dual(roll(forward_ad.make_dual(W.clone(), -W))))


def dispatch_mode(roll):
    x = W.clone().requires_grad_()
    with FlopCounterMode(display=False):
        return torch.autograd.grad(roll(x * 2) @ W, x)


def in_place_on(view, convert):
    def route(roll):
        x = W.clone()
        return convert(lambda t: [roll(view(t)), t + 1][1])(x), x

    return route


def compiled(function, backend="aot_eager"):
    torch.compiler.reset()
    return torch.compile(function, backend=backend, fullgraph=True)


def window(x):
    return x.unfold(0, 2, 2)


def onnx(roll):
    import onnxruntime

    file, options = io.BytesIO(), {"input_names": ["x"], "dynamo": False}
    torch.onnx.export(Calls(lambda x: roll(x * 2)), (W,), file, **options)
    return onnxruntime.InferenceSession(file.getvalue()).run(None, {"x": W.numpy()})


def scripted_roll(x):
    return tri.roll_(x, 1, 0)


ROUTES = {
    "eager": eager,
    "tangent": tangent,
    "vmap": lambda roll: torch.vmap(roll)(torch.stack([W, -W])),
    "grad": lambda roll: torch.func.grad(lambda x: roll(x * 2) @ W)(W),
    "batched gradients": lambda roll: torch.autograd.functional.jacobian(
        lambda x: roll(x * 2), W, vectorize=True
    ),
    "dispatch mode": dispatch_mode,
    "functionalize": in_place_on(lambda x: x[1:], torch.func.functionalize),
    "compile": in_place_on(lambda x: x, compiled),
    "compile a view": in_place_on(lambda x: x[1:], compiled),
    "compile a window": in_place_on(window, compiled),
    "export": lambda roll: torch.export.export(Calls(lambda x: roll(x * 2)), (W,)).module()(W),
}
if hasattr(torch.jit, "trace"):
    ROUTES["trace"] = lambda roll: torch.jit.trace(lambda x: roll(x * 2, len_of=x), W)(W[1:])
    ROUTES["script"] = lambda roll: (
        roll if roll is reference else torch.jit.script(scripted_roll)
    )(W.clone())
    ROUTES["onnx"] = onnx
INDUCTOR = in_place_on(lambda x: x[1:], lambda function: compiled(function, "inductor"))


def reference(x, len_of=None):
    return x.copy_(x.roll(1 if len_of is None else len_of.size(0) // 2 - 1, 0))


def ours(x, len_of=None):
    return x.roll_(1 if len_of is None else len_of.size(0) // 2 - 1, 0)


def import_without(name):
    module, _, path = name.partition(":")
    *owners, attribute = path.split(".")
    resolve, removed = pkgutil.resolve_name, contextlib.ExitStack()
    with contextlib.suppress(ImportError, AttributeError, TypeError):  # gone, or in a C++ class
        owner = resolve(f"{module}:{'.'.join(owners)}")
        value = vars(owner).get(attribute)
        delattr(owner, attribute)
        removed.callback(setattr, owner, attribute, value)
    pkgutil.resolve_name = lambda wanted: resolve("torch:absent" if wanted == name else wanted)
    if attribute in ("_register_builtin", "_impls"):  # torch needs these for any operator
        removed.close()
    with removed:
        import torch_roll_inplace
    return torch_roll_inplace


def outcome(route, expected):
    try:
        torch.testing.assert_close(route(ours), expected)
    except Exception as error:
        return f"{type(error).__name__}: {error}"
    return "right"


def outcomes(name, expected):
    is_of_inductor = any(word in name for word in ("_inductor", "_guards", "symbolic_shapes"))
    routes = {"eager": eager, "inductor": INDUCTOR} if is_of_inductor else ROUTES
    return {title: outcome(route, expected[title]) for title, route in routes.items()}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    torch._inductor.config.compile_threads = 1  # a pool does not survive a fork
    # This also does torch's slow first-time work, once for all the children.
    EXPECTED = {title: route(reference) for title, route in ROUTES.items()}
    # PyTorch's own compiled writes to these are wrong.
    EXPECTED["compile a window"] = in_place_on(window, lambda function: function)(reference)
    EXPECTED["inductor"] = in_place_on(lambda x: x[1:], lambda function: function)(reference)
    INDUCTOR(torch.Tensor.neg_)
    gc.freeze()  # or each child would walk, and so copy, all of these objects
    for name in sys.argv[1:]:
        if os.fork() == 0:
            signal.alarm(200)
            try:
                tri = import_without(name)
                print("report:", json.dumps([name, outcomes(name, EXPECTED)]))
            except BaseException:
                traceback.print_exc()
            sys.stdout.flush()
            os._exit(0)
        os.wait()
