"""Rolls a memory-mapped file of several GiB once, and reports time and anonymous memory."""

import argparse
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor

import harness
import numpy as np

from torch_roll_inplace import _system, roll_

COLUMNS = 1 << 15
SHIFTS = (1237, COLUMNS // 2 + 1)


def row_values(row: int) -> np.ndarray:
    return np.arange(COLUMNS, dtype=np.int32) + 7 * row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gib", type=int, default=4, help="the file's size (%(default)s)")
    parser.add_argument("--directory", help="where to put the temporary file")
    options = parser.parse_args(namespace=argparse.Namespace(json=None))
    rows = (options.gib << 30) // (4 * COLUMNS)

    with tempfile.NamedTemporaryFile(dir=options.directory) as file:
        grid = np.memmap(file.name, np.int32, "w+", shape=(rows, COLUMNS))
        for row in range(rows):
            grid[row] = row_values(row)
        grid.flush()

        # The kernel keeps no high-water mark of anonymous memory alone, so it is sampled.
        with ThreadPoolExecutor(1) as pool:
            pool.submit(roll_, np.zeros(1 << 20), 1).result()  # starts the threads
            before = peak = _system.status_bytes("RssAnon") or 0
            begin = time.perf_counter()
            rolling = pool.submit(roll_, grid, SHIFTS, (0, 1))
            while not rolling.done():
                peak = max(peak, _system.status_bytes("RssAnon") or 0)
                time.sleep(0.01)
            rolled = time.perf_counter()
            rolling.result()
        grid.flush()
        flushed = time.perf_counter()

        for row in range(rows):
            expected = np.roll(row_values((row - SHIFTS[0]) % rows), SHIFTS[1])
            harness.require(np.array_equal(grid[row], expected), f"row {row}")
    result = {
        "GiB": options.gib,
        "roll s": rolled - begin,
        "flush s": flushed - rolled,
        "extra anonymous MiB": (peak - before) / harness.MIB,
    }
    harness.report(options, [result])


if __name__ == "__main__":
    main()
