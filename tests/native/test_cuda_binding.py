"""The built CUDA library under real CUDA tensors, over a stand-in for the runtime. No GPU runs."""

import os
import re
import sys

import pytest
import torch
from helpers import ROOT, need, need_tool, run, run_python

from torch_roll_inplace import _library

RUNS = {
    "with code": ("not alone", {}),
    "a busy GPU": ("passing_error", {}),
    "errors that we do not know": ("unknown_error", {}),
    "a GPU without code": ("fallback", {}),
    "an old driver": ("fallback", {"KEEP_OWN_RUNTIME": "1"}),
}


@pytest.fixture(scope="module")
def stand_in(tmp_path_factory):
    need(_library.WHY_NO_CUDA is None, f"a CUDA build, but {_library.WHY_NO_CUDA}")
    nvcc = need_tool("nvcc")
    majors = (re.search(r"release (\d+)", run(nvcc, "--version").stdout)[1], torch.version.cuda[:2])
    need(
        majors == ("13", "13"), "CUDA 13 in nvcc and in torch, which is what the stand-in imitates"
    )
    library = tmp_path_factory.mktemp("stand-in") / "libcuda.so.1"
    flags = ["-std=c++17", "-shared", "-cudart=none", "-Xcompiler=-fPIC"]
    source = ROOT / "tests/native/stand_in_runtime.cpp"
    run(nvcc, *flags, "-Xlinker=-soname=libcuda.so.1", source, "-o", library)
    return library


@pytest.mark.parametrize("name", RUNS)
def test_on_the_stand_in(name, stand_in):
    selection, env = RUNS[name]
    env = {"LD_PRELOAD": str(stand_in), "PYTHONPATH": os.pathsep.join(sys.path), **env}
    options = ["-q", "--noconftest", "-p", "no:cacheprovider", "-k", selection]
    output = run_python("-m", "pytest", ROOT / "tests/native/on_stand_in.py", *options, env=env)
    assert re.search(r"\d+ passed", output.stdout)
