"""The demo, the import errors and the build's choice of CUDA. .ci/run installs real wheels."""

import shutil
from pathlib import Path

import pytest
import torch
from helpers import ROOT, need, run_python

import torch_roll_inplace as tri

PACKAGE = Path(tri.__file__).parent


def copy_package(directory, without):
    ignore = shutil.ignore_patterns(without)
    return shutil.copytree(PACKAGE, directory / PACKAGE.name, ignore=ignore)


def test_demo():
    output = run_python("-m", "torch_roll_inplace").stdout
    for part in ("[26, 27, 28, 22, 23, 24, 25]", "torch.roll", " ms ", "vector path", "CUDA"):
        assert part in output


def test_missing_library_says_how_to_build(tmp_path):
    copy_package(tmp_path, without="*.so")
    result = run_python("-c", "import torch_roll_inplace", cwd=tmp_path, check=False)
    assert "ImportError" in result.stdout
    assert "pip install" in result.stdout


@pytest.mark.parametrize("cuda_library", [None, "_C_cuda9.abi3.so"])
def test_without_a_matching_cuda_library(cuda_library, tmp_path):
    package = copy_package(tmp_path, without="_C_cuda*")
    if cuda_library:
        (package / cuda_library).touch()
    script = """if True:
        import torch, torch_roll_inplace
        assert torch.arange(3).roll_(1).tolist() == [2, 0, 1]
        with torch._subclasses.FakeTensorMode():
            x = torch.empty(3, device="cuda")
            x.roll_(1).roll_(2)
        """
    output = run_python("-c", script, cwd=tmp_path).stdout
    assert output.count("UserWarning: torch_roll_inplace rolls cuda tensors through a") == 1
    assert ("built for CUDA 9" if cuda_library else "built without CUDA") in output
    assert "TORCH_ROLL_INPLACE_CUDA=1" in output


@pytest.mark.parametrize(("switch", "succeeds"), [("auto", True), ("1", False)])
@pytest.mark.parametrize(("release", "reason"), [(None, "not found"), ("9.2", "is CUDA 9.2")])
def test_unusable_toolkit(switch, succeeds, release, reason, tmp_path):
    need(torch.version.cuda is not None, "a CUDA build of torch")
    if release:
        nvcc = tmp_path / "bin/nvcc"
        nvcc.parent.mkdir()
        nvcc.write_text(f"#!/bin/sh\necho release {release}\n")
        nvcc.chmod(0o755)
    env = {"CUDA_HOME": str(tmp_path), "TORCH_ROLL_INPLACE_CUDA": switch}
    result = run_python("setup.py", "--version", cwd=ROOT, env=env, check=False)
    assert (result.returncode == 0) == succeeds
    assert reason in result.stdout
    assert ("CPU only" in result.stdout) == succeeds
