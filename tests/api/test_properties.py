from hypothesis import given, settings
from hypothesis import strategies as st
from problems import check_roll, check_roll_each, layouts


@settings(max_examples=400)
@given(layout=layouts(), threads=st.integers(1, 5), data=st.data())
def test_roll_equals_torch_roll(algorithm, device, layout, threads, data):
    check_roll(layout, threads, device, data, algorithm)


@settings(max_examples=200)
@given(layout=layouts(), threads=st.integers(1, 5), data=st.data())
def test_roll_each_equals_gather(device, layout, threads, data):
    check_roll_each(layout, threads, device, data)
