"""1-D rolls on one thread, beside C++'s std::rotate. Times are in multiples of the limit."""

import ctypes
import subprocess
import tempfile
from functools import partial
from typing import Any

import harness
import torch
from harness import Row

from torch_roll_inplace import roll_

SIZE = 2**26 + 1
CASES = {"by 1": 1, "by -1": SIZE - 1, "by 12345679": 12345679, "by nearly half": SIZE // 2 - 5}
SOURCE = """
#include <algorithm>
extern "C" void rotate(float* data, long size, long shift) {
  std::rotate(data, data + size - shift, data + size);
}
"""


def compile_rotate() -> Any:
    with tempfile.TemporaryDirectory() as directory:
        library = f"{directory}/rotate.so"
        flags = ["-O3", "-march=native", "-shared", "-fPIC", "-xc++"]
        subprocess.run(["c++", *flags, "-", "-o", library], input=SOURCE, text=True, check=True)
        rotate = ctypes.CDLL(library).rotate
    rotate.argtypes = [ctypes.c_void_p, ctypes.c_long, ctypes.c_long]
    return rotate


def main() -> None:
    parser = harness.parser(__doc__)
    parser.set_defaults(threads=1)
    options = parser.parse_args()
    selected, rotate = harness.start(options, CASES), compile_rotate()
    x = harness.random_tensor((SIZE,), torch.float32)
    rows: list[Row] = []
    for i, (name, shift) in enumerate(selected.items()):
        harness.progress(i, len(selected), name)
        calls: dict[str, harness.Call] = {
            "roll_": partial(roll_, x, shift),
            "std::rotate": partial(rotate, x.data_ptr(), SIZE, shift),
        }
        for call in calls.values():
            expected = x.roll(shift)
            call()
            harness.require(torch.equal(x, expected), name)
        rows.append({"case": name, **harness.relative_times(x, calls, options.rounds)})
    harness.report(options, rows)


if __name__ == "__main__":
    main()
