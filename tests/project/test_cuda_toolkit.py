"""Which toolkit the build takes, in mock-ups of the usual layouts, and what it asks of it."""

import importlib.util
import shutil
import sys

import pytest
import torch
from helpers import ROOT, need, run_python

spec = importlib.util.spec_from_file_location("cuda_toolkit", ROOT / "tools/cuda_toolkit.py")
cuda_toolkit = sys.modules["cuda_toolkit"] = importlib.util.module_from_spec(spec)
spec.loader.exec_module(cuda_toolkit)

# What `--dryrun` prints, and where the static runtime is, unless that is a system folder.
LAYOUTS = {
    "NVIDIA": ('TOP={0}/bin/..\n LIBRARIES= "-L{0}/lib64/stubs" "-L{0}/lib64"', "lib64"),
    "apt": (
        "LIBRARIES= -L{0}/lib/x86_64-linux-gnu/stubs -L{0}/lib/x86_64-linux-gnu",
        "lib/x86_64-linux-gnu",
    ),
    "conda": (
        'TOP={0}/targets/x86_64-linux\n LIBRARIES= "-L{0}/targets/x86_64-linux/lib"',
        "targets/x86_64-linux/lib",
    ),
    "PyPI": ('TOP={0}/bin/..\n LIBRARIES= "-L{0}/lib64"', "lib"),
}


def mock_up(home, layout="NVIDIA", release="12.6"):
    need(sys.platform != "win32", "shell scripts, which Windows lacks")
    nvcc = home / "bin/nvcc"
    nvcc.parent.mkdir(parents=True)
    nvcc.write_text(
        f"""#!/bin/sh
        case $1 in
          --version) echo release {release} ;;
          --dryrun) echo '{LAYOUTS[layout][0].format(home)}' ;;
          --list-gpu-arch) echo compute_70 compute_80 ;;
          *) echo "$@" > {home}/compiled ;;
        esac"""
    )
    nvcc.chmod(0o755)
    return str(nvcc)


@pytest.fixture
def found(monkeypatch, tmp_path):
    """Returns the toolkits in their order, on a machine that has only PyPI's."""
    which, from_pypi = shutil.which, mock_up(tmp_path / "pypi", "PyPI", "13.0")
    monkeypatch.setattr(cuda_toolkit, "_nvcc_from_pypi", lambda: [from_pypi])
    monkeypatch.setattr(
        shutil, "which", lambda c, **k: None if "/usr/local" in c else which(c, **k)
    )
    monkeypatch.setenv("PATH", str(tmp_path / "own/bin"))
    for name in ("CUDA_HOME", "CUDA_PATH", "TORCH_CUDA_ARCH_LIST"):
        monkeypatch.delenv(name, raising=False)
    return lambda pass_over=print: list(cuda_toolkit.find_toolkits(pass_over))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("is_named", [False, True])
def test_own_toolkit_comes_first(layout, is_named, found, tmp_path, monkeypatch):
    home = tmp_path / ("named" if is_named else "own")
    nvcc = mock_up(home, layout)
    if is_named:
        mock_up(tmp_path / "own")
        monkeypatch.setenv("CUDA_HOME", str(home))
    first, *_, last = found()
    assert (first.nvcc, first.is_named, last.nvcc) == (nvcc, is_named, f"{tmp_path}/pypi/bin/nvcc")
    assert str(home / LAYOUTS[layout][1]) in first.library_dirs()
    assert not any("stubs" in path for path in first.library_dirs())
    first.compile(tmp_path / "roll.cu", tmp_path / "roll.o", tmp_path)
    assert "code=sm_70" in (home / "compiled").read_text()


def test_unusable_toolkits_give_way(found, tmp_path, monkeypatch):
    mock_up(tmp_path / "own", release="11.5")
    monkeypatch.setenv("CUDA_HOME", str(tmp_path / "runtime only"))
    reasons = []
    (toolkit,) = found(lambda reason, is_named: reasons.append((str(reason), is_named)))
    assert toolkit.nvcc.endswith("pypi/bin/nvcc")
    assert [is_named for _, is_named in reasons] == [True, False]
    assert "not found" in reasons[0][0]
    assert "is CUDA 11.5" in reasons[1][0]


@pytest.mark.slow
@pytest.mark.parametrize(("switch", "succeeds"), [("auto", True), ("1", False)])
def test_named_toolkit_that_is_unusable(switch, succeeds, tmp_path):
    need(torch.version.cuda is not None, "a CUDA build of torch")
    mock_up(tmp_path, release="9.2")
    env = {"CUDA_HOME": str(tmp_path), "TORCH_ROLL_INPLACE_CUDA": switch}
    result = run_python("setup.py", "--version", cwd=ROOT, env=env, check=False)
    assert (result.returncode == 0) == succeeds
    assert "is CUDA 9.2" in result.stdout


def codes(flags):
    return " ".join(flag.split("code=")[-1] for flag in flags)


@pytest.mark.parametrize(
    ("offered", "expected"),
    [
        ([35, 50, 52, 60, 61, 70, 75, 80, 86, 90], "sm_50 sm_60 sm_70 sm_80 sm_90 compute_70"),
        ([75, 80, 87, 90, 100, 103, 120, 121], "sm_75 sm_80 sm_90 sm_100 sm_120 compute_75"),
    ],
)
def test_default_architectures(offered, expected, monkeypatch):
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    assert codes(cuda_toolkit.default_architectures(offered)) == expected
    monkeypatch.setattr("platform.machine", lambda: "aarch64")
    with_orin = expected.replace("sm_80", "sm_80 sm_87") if 87 in offered else expected
    assert codes(cuda_toolkit.default_architectures(offered)) == with_orin


@pytest.mark.parametrize(
    "listed",
    [
        *("8.0", "7.5;8.6+PTX", "8.7 9.0a 12.0+PTX", "Turing;Ampere", "Ada", "Hopper", "Blackwell"),
        *("Maxwell", "Maxwell+Tegra", "Pascal", "Volta", "Volta+Tegra", "Ampere+Tegra"),
    ],
)
def test_listed_architectures_mean_what_they_do_to_torch(listed, monkeypatch):
    from torch.utils.cpp_extension import _get_cuda_arch_flags

    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    chosen = cuda_toolkit.chosen_architectures(list(range(50, 130)), is_strict=True)
    assert set(chosen) == set(_get_cuda_arch_flags())


CUDA_13 = [75, 80, 86, 87, 89, 90, 100, 120]
DEFAULTS = "sm_75 sm_80 sm_90 sm_100 sm_120 compute_75"


@pytest.mark.parametrize(
    ("listed", "left_out", "expected"),
    [
        ("7.0 7.5 8.0 8.6 9.0+PTX", "7.0", "sm_75 sm_80 sm_86 sm_90 compute_90 compute_75"),
        ("Pascal", "6.0 6.1", DEFAULTS),
        ("8.0,nonsense", "nonsense", "sm_80 compute_75"),
    ],
)
def test_what_nvcc_cannot_build_is_left_out(listed, left_out, expected, monkeypatch, capsys):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", listed)
    assert codes(cuda_toolkit.chosen_architectures(CUDA_13, is_strict=False)) == expected
    assert f"cannot build {left_out}" in capsys.readouterr().err
    with pytest.raises(cuda_toolkit.UnusableToolkitError, match=f"cannot build {left_out}"):
        cuda_toolkit.chosen_architectures(CUDA_13, is_strict=True)


@pytest.mark.parametrize(("gpus", "expected"), [([], DEFAULTS), ([(8, 6)] * 2, "sm_86 compute_86")])
def test_native_architectures(gpus, expected, monkeypatch):
    monkeypatch.setenv("TORCH_CUDA_ARCH_LIST", "native")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: len(gpus))
    monkeypatch.setattr(torch.cuda, "get_device_capability", gpus.__getitem__)
    assert codes(cuda_toolkit.chosen_architectures(CUDA_13, is_strict=True)) == expected


@pytest.mark.parametrize("command", ["gcc", "gcc -pthread", "ccache gcc -pthread -B /opt/compat"])
def test_nvcc_is_given_the_compiler_alone(command, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", command)
    toolkit = cuda_toolkit.Toolkit(mock_up(tmp_path), is_named=True)
    toolkit.compile(tmp_path / "roll.cu", tmp_path / "roll.o", tmp_path)
    assert (tmp_path / "compiled").read_text().startswith("-ccbin gcc -Xcompiler=")
