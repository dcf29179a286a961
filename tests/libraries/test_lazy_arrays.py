"""Arrays that need not be in memory are refused, with advice that works."""

import numpy as np
import pytest
from helpers import need_library as library

import torch_roll_inplace as tri

ADVICE = r"roll a copy, as in roll_\(numpy.array\(data\), ...\), and write it back"
every_function = pytest.mark.parametrize(
    "roll", [lambda x: tri.roll_(x, 1), tri.fftshift_, lambda x: tri.roll_each_(x, 1, 0)]
)


@every_function
def test_xarray(roll):
    data = library("xarray").DataArray(np.arange(3)).chunk(2)
    with pytest.raises(TypeError, match=f"DataArray.*{ADVICE}"):
        roll(data)
    roll(data.values)  # the trap of the porting page
    assert data.values.tolist() == [0, 1, 2]
    roll(data.load().values)
    assert data.values.tolist() == [2, 0, 1]


@every_function
def test_dask(roll):
    array = library("dask.array").arange(3, chunks=2)
    with pytest.raises(TypeError, match=ADVICE):
        roll(array)
    assert roll(np.array(array)).tolist() == [2, 0, 1]


@every_function
def test_h5py(roll, tmp_path):
    with library("h5py").File(tmp_path / "file.h5", "w") as file:
        dataset = file.create_dataset("x", data=np.arange(3))
        with pytest.raises(TypeError, match=ADVICE):
            roll(dataset)
        dataset[...] = roll(np.array(dataset))
        assert dataset[...].tolist() == [2, 0, 1]


@every_function
@pytest.mark.parametrize("name", ["pandas", "polars"])
def test_series(roll, name):
    series = library(name).Series([0, 1, 2])
    with pytest.raises(TypeError, match=f"Series.*{ADVICE}"):
        roll(series)
    assert roll(np.array(series)).tolist() == [2, 0, 1]
