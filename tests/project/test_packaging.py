"""The demo, and the import errors. .ci/run installs real wheels."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
from helpers import ROOT, need, need_library, need_linux, need_tool, run_python

import torch_roll_inplace as tri
from torch_roll_inplace import __main__ as demo
from torch_roll_inplace import _pyinstaller, _self_check
from torch_roll_inplace._system import LIBRARY_SUFFIX

PACKAGE = Path(tri.__file__).parent

ROLLS_ON_A_GPU = """
        import torch, torch_roll_inplace
        assert torch.arange(3).roll_(1).tolist() == [2, 0, 1]
        for _ in range(2):
            if torch.backends.cuda.is_built():
                with torch._subclasses.FakeTensorMode():
                    torch.empty(3, device="cuda").roll_(1)
            else:  # this torch cannot even fake one
                torch_roll_inplace._operators.no_kernel.warn_once(torch.device("cuda"))
        """


def copy_package(directory, without):
    ignore = shutil.ignore_patterns(without)
    return shutil.copytree(PACKAGE, directory / PACKAGE.name, ignore=ignore)


def test_demo():
    output = run_python("-m", "torch_roll_inplace").stdout
    for part in ("[26, 27, 28, 22, 23, 24, 25]", "torch.roll", " ms", "vector path", "CUDA"):
        assert part in output
    peaks = [float(peak) for peak in re.findall(r"([\d.]+) MiB of extra", output)]
    assert peaks[0] < 8 < 256 <= peaks[1] if sys.platform == "linux" else peaks == []


def test_missing_library_says_how_to_build(tmp_path):
    copy_package(tmp_path, without=f"*.{LIBRARY_SUFFIX}")
    result = run_python("-c", "import torch_roll_inplace", cwd=tmp_path, check=False)
    assert "ImportError" in result.stdout
    assert "pip install" in result.stdout


@pytest.mark.parametrize("cuda_library", [None, f"_C_cuda.abi3.{LIBRARY_SUFFIX}"])
def test_without_a_working_cuda_library(cuda_library, tmp_path):
    package = copy_package(tmp_path, without="_C_cuda*")
    if cuda_library:
        need(torch.version.cuda is not None, "a CUDA build of torch")
        (package / cuda_library).touch()
    (package / "why_no_cuda.txt").write_text("nvcc was tired")
    output = python_in(tmp_path, ROLLS_ON_A_GPU)
    assert output.count("UserWarning: torch_roll_inplace rolls cuda tensors through a") == 1
    assert ("does not load" if cuda_library else "without CUDA (nvcc was tired)") in output
    for advice in ("TORCH_ROLL_INPLACE_CUDA=1", "uv pip install --reinstall --no-deps --no-cache"):
        assert advice in output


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


@pytest.mark.slow
def test_library_of_any_suffix_that_was_loaded_beforehand(tmp_path):
    package = copy_package(tmp_path, without="_C_cuda*")
    (package / Path(tri.library_path()).name).rename(package / f"_C.cp315t.{LIBRARY_SUFFIX}")
    script = """
        import glob, torch
        torch.ops.load_library(*glob.glob("torch_roll_inplace/_C.*"))
        import torch_roll_inplace as tri
        print(tri.library_path(), torch.arange(3).roll_(1).tolist())
        """
    assert f"315t.{LIBRARY_SUFFIX} [2, 0, 1]" in python_in(tmp_path, script)


@pytest.mark.slow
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


def build_in(directory, **env):
    command = ("setup.py", "build_ext", "-b", directory, "-t", directory)
    return run_python(*command, cwd=ROOT, env=env, check=False)


@pytest.mark.slow
def test_build_without_a_compiler_says_which_to_get(tmp_path):
    hidden = {"CC": "absent", "CXX": "absent", "DISTUTILS_USE_SDK": "1", "PATH": str(tmp_path)}
    result = build_in(tmp_path, **hidden, TORCH_ROLL_INPLACE_CUDA="0")
    assert result.returncode != 0
    assert "needs a C++ compiler. Install" in result.stdout


@pytest.mark.slow
def test_build_records_why_it_has_no_kernels(tmp_path):
    need_linux("a shell script")
    need(torch.version.cuda is not None, "a CUDA build of torch")
    need_tool("nvcc")
    stub = tmp_path / "c++"  # leaves an empty file for each object and library
    stub.write_text('#!/bin/sh\nwhile [ $# -gt 0 ]; do [ "$1" = -o ] && : >"$2"; shift; done; :')
    stub.chmod(0o755)
    env = {"CXX": str(stub), "NVCC_APPEND_FLAGS": "--planted", "TORCH_DONT_CHECK_COMPILER_ABI": "1"}
    result = build_in(tmp_path, **env, TORCH_ROLL_INPLACE_CUDA="auto")
    assert result.returncode == 0, result.stdout
    assert "--planted" in (tmp_path / PACKAGE.name / "why_no_cuda.txt").read_text()


@pytest.mark.slow
def test_rocm_is_told_the_truth(tmp_path):
    script = """
        import torch
        torch.version.hip = "7.0"
        """
    output = python_in(tmp_path, script + ROLLS_ON_A_GPU)
    assert "no kernels for AMD GPUs" in output
    assert "nvcc" not in output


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


def test_library_of_other_sources_says_to_rebuild(tmp_path):
    copy_package(tmp_path, without="_C_cuda*")
    shutil.copytree(ROOT / "csrc", tmp_path / "csrc")
    with (tmp_path / "csrc/binding/moves.h").open("a") as file:
        file.write("// as after a pull")
    output = python_in(tmp_path, " import torch_roll_inplace", check=False)
    assert re.search("ImportError: .* other sources .* Rebuild it", output)


def test_reload_and_second_import():
    script = """
        import gc, importlib, sys, torch, torch_roll_inplace as tri

        def check():
            gc.collect()
            assert torch.Tensor.roll_ is tri.roll_
            x = torch.arange(3.0, requires_grad=True)
            y = torch.ops.torch_roll_inplace.roll_((x * 1).roll_(1), [1], [0])
            assert y.tolist() == [1, 2, 0] and torch.autograd.grad(y, x, y)[0].equal(x)
            assert torch.vmap(tri.fftshift_)(torch.eye(2)).tolist() == [[0, 1], [1, 0]]

        ours = [name for name in sys.modules if name.startswith("torch_roll_inplace")]
        importlib.reload(tri._operators.registration)
        importlib.reload(tri)
        check()
        for name in ours:
            del sys.modules[name]
        tri = importlib.import_module("torch_roll_inplace")
        check()
        print("works")
        """
    assert python_in(ROOT, script) == "works\n"


@pytest.mark.slow
def test_pyinstaller_hook_collects_the_libraries():
    need_library("PyInstaller")
    (hook,) = Path(*_pyinstaller.hook_dirs()).glob("hook-*.py")
    collected = {Path(source): folder for source, folder in runpy.run_path(hook)["binaries"]}
    assert collected[Path(tri.library_path())] == "torch_roll_inplace"
