import contextlib
import gc
import os

import pytest
import torch

from torch_roll_inplace import _library

pytest_plugins = ["selection"]

with contextlib.suppress(ImportError):  # see `_lacks_hypothesis` in selection.py
    from hypothesis import HealthCheck, settings

    checks = {"deadline": None, "suppress_health_check": list(HealthCheck)}
    settings.register_profile("seeded", derandomize=True, database=None, **checks)
    settings.load_profile("seeded")

# Tracing makes many objects, and each full collection walks all that the model libraries hold.
gc.set_threshold(50_000, 20, 100)

# Our part ends before Inductor generates C++, which compiles far sooner if it is scalar.
os.environ.setdefault("TORCHINDUCTOR_VEC_ISA_OK", "0")
os.environ.setdefault("AOT_INDUCTOR_COMPILE_WRAPPER_OPT_LEVEL", "O0")

os.environ["HF_HUB_DISABLE_TELEMETRY"] = "1"

IS_WORKER = "PYTEST_XDIST_WORKER" in os.environ
if IS_WORKER:
    # Pools that compete for cores are very slow. Tests of threading set their own count.
    torch.set_num_threads(1)
    os.environ.update(OMP_NUM_THREADS="1", TORCHINDUCTOR_COMPILE_THREADS="1")


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        if not torch.cuda.is_available():
            pytest.skip("no GPU: the CUDA kernels were not run")
        gpu = torch.device("cuda", torch.cuda.current_device())
        if not _library.has_kernels(gpu):
            pytest.fail(f"there is a GPU, but {_library.why_no_kernels(gpu)}")


@pytest.fixture(scope="session", params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture(scope="session", params=["auto", "reversal"])
def algorithm(request):
    return request.param


@pytest.fixture(scope="session", autouse=True)
def _fresh_inductor_cache(tmp_path_factory):
    # New for each run, so that everything is compiled. Workers share its slow probes of the CPU.
    folder = tmp_path_factory.getbasetemp()
    folder = folder.parent if IS_WORKER else folder
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(folder / "inductor")


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
