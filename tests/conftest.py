import os

import pytest
import torch
from hypothesis import HealthCheck, settings

from torch_roll_inplace import _library

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

if "PYTEST_XDIST_WORKER" in os.environ:
    # Thread pools that compete for cores are very slow. Tests of threading set their own count.
    torch.set_num_threads(1)


def pytest_runtest_setup(item):
    if item.get_closest_marker("gpu"):
        if not torch.cuda.is_available():
            pytest.skip("no GPU: the CUDA kernels were not run")
        if _library.WHY_NO_CUDA:
            pytest.fail(f"there is a GPU, but {_library.WHY_NO_CUDA}")


@pytest.fixture(scope="session", params=["cpu", pytest.param("cuda", marks=pytest.mark.gpu)])
def device(request):
    return request.param


@pytest.fixture(scope="session", params=["auto", "reversal"])
def algorithm(request):
    return request.param


@pytest.fixture(scope="session", autouse=True)
def _fresh_inductor_cache(tmp_path_factory):
    # Inductor's cache does not notice changes to kernels that are registered from Python.
    os.environ["TORCHINDUCTOR_CACHE_DIR"] = str(tmp_path_factory.mktemp("inductor"))


@pytest.fixture(autouse=True)
def _seed():
    torch.manual_seed(0)
