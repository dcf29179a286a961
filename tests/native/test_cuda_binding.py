"""The built CUDA library under real CUDA tensors, over a stand-in for the runtime. No GPU runs."""

import re

import pytest
import stand_in
import torch
from helpers import ROOT, need, need_tool, run, run_python

from torch_roll_inplace import _library

# Each is a process: its file, the tests to select, and its variables.
RUNS = {
    "with code": ("on_stand_in", "not alone", {}),
    "a busy GPU": ("on_stand_in", "passing_error", {}),
    "errors that we do not know": ("on_stand_in", "unknown_error", {}),
    "a GPU without code": ("on_stand_in", "fallback", {}),
    "an old driver": ("on_stand_in", "fallback", {"KEEP_OWN_RUNTIME": "1"}),
    "programs": ("programs_on_stand_in", "not alone", {}),
    "a module's first step": ("programs_on_stand_in", "alone and module", {}),
    "a function's first step": ("programs_on_stand_in", "alone and not module", {}),
}


@pytest.fixture(scope="module")
def variables(tmp_path_factory):
    need(_library.WHY_NO_CUDA is None, f"a CUDA build, but {_library.WHY_NO_CUDA}")
    nvcc = need_tool("nvcc")
    majors = (re.search(r"release (\d+)", run(nvcc, "--version").stdout)[1], torch.version.cuda[:2])
    need(
        majors == ("13", "13"), "CUDA 13 in nvcc and in torch, which is what the stand-in imitates"
    )
    return stand_in.build(tmp_path_factory.mktemp("stand-in"), nvcc)


@pytest.mark.parametrize("name", RUNS)
def test_on_the_stand_in(name, variables):
    file, selection, env = RUNS[name]
    # Any other report of a failure would print the tensors.
    quiet = ["-q", "--tb=short", "--assert=plain", "--show-capture=no"]
    options = [*quiet, "--noconftest", "-p", "no:cacheprovider", "-k", selection]
    path = ROOT / f"tests/native/{file}.py"
    assert re.search(
        r"\d+ passed", run_python("-m", "pytest", path, *options, env=variables | env).stdout
    )
