"""A plain `pytest` runs the quick tests. `--all`, or naming any, also reaches the slow ones."""

import os
import sys
from pathlib import Path

import pytest
import torch

# All their tests are slow, and even importing them is.
SLOW_FOLDERS = {Path(__file__).with_name(name) for name in ("libraries", "native", "sharded")}
MOST_SECONDS = 20  # for a test that is not marked slow


def pytest_addoption(parser):
    parser.addoption("--all", action="store_true", help="also run the tests that are marked slow")


def is_quick(config):
    names_paths = config.args_source is pytest.Config.ArgsSource.ARGS
    return not (names_paths or any(map(config.getoption, ("all", "markexpr", "keyword"))))


def pytest_ignore_collect(collection_path, config):
    is_left_out = collection_path in SLOW_FOLDERS and is_quick(config)
    return is_left_out or _lacks_hypothesis(collection_path) or None


def _lacks_hypothesis(path):
    """A rented GPU may have no network, and can still run the other tests."""
    if "hypothesis" in sys.modules or os.environ.get("REQUIRE_TEST_TOOLS"):
        return False
    return path.suffix == ".py" and "\nfrom hypothesis" in path.read_text("utf-8")


def pytest_itemcollected(item):
    if item.path.parent in SLOW_FOLDERS:
        item.add_marker("slow")


def pytest_collection_modifyitems(config, items):
    if is_quick(config):
        left_out = ["slow"] if torch.cuda.is_available() else ["slow", "gpu"]
        items[:] = [item for item in items if not any(map(item.get_closest_marker, left_out))]
    # The longest tests start first, so that no worker is left alone with one at the end.
    items.sort(key=lambda item: item.path.parent.name != "native")


def pytest_terminal_summary(terminalreporter, config):
    for report in terminalreporter.getreports("passed"):
        if report.duration > MOST_SECONDS and "slow" not in report.keywords:
            line = f"{report.nodeid} took {report.duration:.0f} s. Mark it slow, or shorten it."
            terminalreporter.write_line(line, yellow=True)
    if "hypothesis" not in sys.modules:
        terminalreporter.write_line("Files of tests that lack hypothesis were left out.")
    if is_quick(config):
        terminalreporter.write_line(
            'These were the quick tests. For all: pip install -e ".[test-all]", then add --all.'
        )
