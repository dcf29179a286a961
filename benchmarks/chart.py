"""Draws the results of roll.py."""

from collections.abc import Sequence
from pathlib import Path

from harness import Row
from matplotlib.figure import Figure
from matplotlib.ticker import NullLocator, StrMethodFormatter

# name in the results: label, colour, marker, whether the marker is filled
STYLES = {
    "torch.roll, cold": ("torch.roll", "#D55E00", "s", False),
    "torch.roll": ("torch.roll, warm allocator", "#D55E00", "s", True),
    "compiled": ("compiled torch.roll, warm", "#E69F00", "^", True),
    "numpy.roll": ("numpy.roll, warm", "#777777", "x", True),
    "reversal": ('roll_, "reversal"', "#56B4E9", "D", False),
    "auto": ("roll_", "#0072B2", "o", True),
}


def draw(rows: Sequence[Row], machine: str, path: Path) -> None:
    figure = Figure(figsize=(9.5, 1.7 + 0.27 * len(rows)), layout="constrained")
    time, memory = figure.subplots(1, 2, sharey=True, width_ratios=[5, 2])
    names = [row["case"] + (" (fits cache)" if row["fits cache"] else "") for row in rows]
    for key, (label, colour, marker, filled) in STYLES.items():
        face = colour if filled else "none"
        if key in rows[0]:
            times = [row[key] for row in rows]
            time.plot(times, names, marker, color=colour, mfc=face, label=label)
        if key in rows[0]["extra memory"]:
            sizes = [row["extra memory"][key] for row in rows]
            memory.plot(sizes, names, marker, color=colour, mfc=face)

    time.set_xscale("log")
    time.set_xticks([1, 2, 5, 10, 20, 50])
    time.xaxis.set_minor_locator(NullLocator())
    time.axvline(1, color="black", linewidth=0.8, zorder=1)
    time.set_xlabel("time, as a multiple of reading and writing each byte once")
    time.invert_yaxis()
    memory.set_xlabel("extra memory / tensor size")
    for axes in (time, memory):
        axes.xaxis.set_major_formatter(StrMethodFormatter("{x:g}"))
        axes.grid(color="#E6E6E6")
        axes.set_axisbelow(True)
        axes.spines[["top", "right"]].set_visible(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False, reverse=True)
    figure.suptitle(f"Further left is better ({machine})", fontsize=10)
    figure.savefig(path, dpi=110)
