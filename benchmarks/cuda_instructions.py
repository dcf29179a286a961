"""Counts the machine instructions that the tile kernel runs for 16 bytes. Needs no GPU.

Usage: cuda_instructions.py [LIBRARY], with cuobjdump and nvdisasm on the PATH, and a library that
has code for sm_80. Each count is the shortest way once round the loop that holds the 16-byte load
or store: an aligned vector, within one stretch of a single rolled axis.
"""

import heapq
import re
import subprocess
import sys
from pathlib import Path

PACKAGE = Path(__file__).parents[1] / "torch_roll_inplace"


def shortest_loop(code: dict[int, str], start: int) -> int:
    queue, seen = [(0, start)], set()
    while queue:
        count, address = heapq.heappop(queue)
        if address == start and count:
            return count
        if address in seen or address not in code:
            continue
        seen.add(address)
        text = code[address]
        jump = re.search(r"BRA .*?0x(\w+)", text)
        falls_through = text.startswith("@") or not (jump or "EXIT" in text or "RET" in text)
        for target in [address + 16] * falls_through + ([int(jump[1], 16)] if jump else []):
            heapq.heappush(queue, (count + 1, target))
    return sys.maxsize


def main() -> None:
    library = sys.argv[1] if sys.argv[1:] else next(PACKAGE.glob("_C_cuda*.so"))
    listing = subprocess.check_output(["cuobjdump", "-sass", "-arch=sm_80", library], text=True)
    rows = []
    for function in listing.split("Function : ")[1:]:
        if kind := re.match(r"\S*RollTiles\S*?EL[lx](\d+)E\S*?(SameShifts|LineShifts)", function):
            lines = re.findall(r"/\*([0-9a-f]{4,})\*/\s+(.*?);", function)
            code = {int(address, 16): text for address, text in lines}
            load, store = (
                min(shortest_loop(code, a) for a, text in code.items() if re.search(access, text))
                for access in (r"LDG\S*\.128", r"STG\S*\.128")
            )
            rows.append((kind[2], int(kind[1]), load, store))
    for source, lane, load, store in sorted(rows):
        print(f"{source}, lanes of {lane:2} bytes: {load} to load, {store} to store")


if __name__ == "__main__":
    main()
