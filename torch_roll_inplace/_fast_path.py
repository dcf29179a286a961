"""The native functions of csrc/binding/fast_path.h, as built-in functions of Python.

Each takes an object, its shifts and its dims, and returns whether it rolled.
"""

import ctypes
import sys
from collections.abc import Callable
from typing import Any

from . import _library, _system
from ._context import key_bits
from ._torch_private import front

NativeRoll = Callable[..., bool]

_PYTHON_OBJECTS = (None, int, tuple, list, RuntimeError)
_PYTHON_FUNCTIONS = (
    *("PyObject_Type", "Py_DecRef", "PyLong_AsLongLongAndOverflow", "PySequence_Size"),
    *("PySequence_GetItem", "PyBool_FromLong", "PyEval_SaveThread", "PyEval_RestoreThread"),
    *("PyErr_SetString", "PyErr_Clear", "PyObject_GetBuffer", "PyBuffer_Release"),
)
_FASTCALL = 0x80
_KERNEL = "torch_roll_inplace/_roll_eagerly"


class _MethodDefinition(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("function", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def declines(input: Any, shifts: Any, dims: Any) -> bool:
    return False


def _builtin(library: ctypes.CDLL, name: str) -> NativeRoll:
    # A function points into its definition, which it therefore keeps as its `self`.
    address = _system.address_of(library, f"torch_roll_inplace_{name}")
    definition = _MethodDefinition(name.encode(), address, _FASTCALL, None)
    types = (ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    new = ctypes.PYFUNCTYPE(*types)(("PyCFunction_NewEx", ctypes.pythonapi))
    return new(ctypes.addressof(definition), definition, None)  # type: ignore[no-any-return]


def _connect() -> tuple[NativeRoll, dict[str, NativeRoll]]:
    if sys.implementation.name != "cpython":
        return declines, {}
    of_python = [_system.address_of(ctypes.pythonapi, name) for name in _PYTHON_FUNCTIONS]
    of_torch = [_system.address_in_torch(*names) for names in front.FAST_PATH_SYMBOLS]
    if not all(of_python):
        return declines, {}
    table = (*map(id, _PYTHON_OBJECTS), *of_python, *of_torch)
    for library in _library.BY_DEVICE_TYPE.values():
        library.torch_roll_inplace_connect((ctypes.c_void_p * len(table))(*table))
    has_keys = front.keys_of_tensor and front.keys_of_thread and front.bits_of
    can_ask = has_keys and front.PYTHON_KERNELS is not None and not front.REFUSALS_BY_KEY
    libraries = _library.BY_DEVICE_TYPE.items() if can_ask and all(of_torch) else ()
    by_device_type = {kind.upper(): _builtin(library, "roll_tensor") for kind, library in libraries}
    return _builtin(_library.BY_DEVICE_TYPE["cpu"], "roll_buffer"), by_device_type


roll_array, _by_device_type = _connect()
# By a tensor's dispatch keys: the function, the kernel that it stands for, and whether the tensor
# is for inference.
FOR_ORDINARY_TENSORS: dict[int, tuple[NativeRoll, str, bool]] = {
    key_bits(kind, f"Autocast{kind}", *more): (roll, f"{_KERNEL}/{kind}", not more)
    for kind, roll in _by_device_type.items()
    for more in ((), ("ADInplaceOrView", f"Autograd{kind}"))
}
