"""The demo, the import errors and the build's choice of CUDA. .ci/run installs real wheels."""

import contextlib
import re
import shutil
import types
from pathlib import Path

import pytest
import torch
from helpers import ROOT, need, run_python

import torch_roll_inplace as tri
from torch_roll_inplace import __main__ as demo
from torch_roll_inplace import _library, _self_check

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


def python_in(directory, script, **options):
    return run_python("-c", f"if True:{script}", cwd=directory, **options).stdout


def test_second_copy_is_an_import_error(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "vendored")
    script = """
        import torch, torch_roll_inplace
        try:
            import vendored
        except ImportError as error:
            print(error)
        assert torch.arange(3).roll_(1).tolist() == [2, 0, 1]
        """
    assert "Another copy" in python_in(tmp_path, script)


def test_library_of_any_suffix_that_was_loaded_beforehand(tmp_path):
    package = copy_package(tmp_path, without="_C_cuda*")
    next(package.glob("_C.*so")).rename(package / "_C.cpython-315t-x86_64-linux-gnu.so")
    script = """
        import glob, torch
        torch.ops.load_library(*glob.glob("torch_roll_inplace/_C.*"))
        import torch_roll_inplace as tri
        print(tri.library_path(), torch.arange(3).roll_(1).tolist())
        """
    assert "315t-x86_64-linux-gnu.so [2, 0, 1]" in python_in(tmp_path, script)


def test_free_threaded_python_gets_no_abi3_tag():
    script = """
        import runpy, setuptools, sysconfig, torch.utils.cpp_extension
        setuptools.setup = lambda **arguments: print("options:", arguments["options"])
        runpy.run_path("setup.py")
        sysconfig.get_config_vars()["Py_GIL_DISABLED"] = 1
        runpy.run_path("setup.py")
        """
    output = python_in(ROOT, script, env={"TORCH_ROLL_INPLACE_CUDA": "0"})
    assert re.findall("options: (.*)", output) == [
        "{'bdist_wheel': {'py_limited_api': 'cp310'}}",
        "{}",
    ]


def test_rocm_is_told_the_truth(tmp_path):
    script = """
        import torch
        torch.version.hip = "7.0"
        import torch_roll_inplace
        with torch._subclasses.FakeTensorMode():
            torch.empty(3, device="cuda").roll_(1)
        """
    output = python_in(tmp_path, script)
    assert "no kernels for AMD GPUs" in output
    assert "nvcc" not in output


def test_gpu_without_code_is_named(monkeypatch):
    library = types.SimpleNamespace(torch_roll_inplace_has_code=lambda: False)
    monkeypatch.setattr(_library, "_cuda", library)
    monkeypatch.setattr(_library, "WHY_NO_CUDA", None)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "device", contextlib.nullcontext)
    monkeypatch.setattr(torch.cuda, "get_device_capability", lambda device: (8, 7))
    device = torch.device("cuda", 5)
    assert not _library.has_kernels(device)
    assert "8.7 in TORCH_CUDA_ARCH_LIST" in _library.why_no_kernels(device)


@pytest.mark.parametrize(
    ("built", "present", "offered", "machine_code", "ptx"),
    [
        ("sm_50 sm_70 sm_90", [], {50, 70, 80, 90}, [50, 70, 90], 90),  # a V100 under CUDA 12.6
        ("sm_80 sm_90", [(8, 7)], {80, 87, 90, 120}, [80, 87, 90], 90),  # Jetson Orin
        ("sm_70 sm_90a sm_120 compute_120", [], {75, 90, 100}, [90], 100),  # an older nvcc
    ],
)
def test_default_architectures(built, present, offered, machine_code, ptx, monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    import cuda_toolkit

    monkeypatch.setattr(torch.cuda, "get_arch_list", built.split)
    monkeypatch.setattr(torch.cuda, "device_count", present.__len__)
    monkeypatch.setattr(torch.cuda, "get_device_capability", present.__getitem__)
    flags = cuda_toolkit.architecture_flags(cuda_toolkit._wanted_architectures(), offered)
    expected = [*(f"sm_{number}" for number in machine_code), f"compute_{ptx}"]
    assert [flag.split("code=")[-1] for flag in flags] == expected


def test_self_check(capsys):
    assert _self_check.check(torch.device("cpu"))
    assert capsys.readouterr().out.count(" ok ") == len(_self_check.CASES)


def test_self_check_fails_on_a_planted_mismatch(monkeypatch, capsys):
    def spoils_an_element(x, *args, **kwargs):
        tri.roll_(x, *args, **kwargs)[(0,) * x.dim()] += x.dtype is torch.uint8

    check = _self_check.check
    monkeypatch.setattr(_self_check, "roll_", spoils_an_element)
    monkeypatch.setattr(_self_check, "check", lambda gpu: check(torch.device("cpu")))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    with pytest.raises(SystemExit, match="disagree"):
        demo.check_gpus()
    assert capsys.readouterr().out.count("MISMATCH") == 2
