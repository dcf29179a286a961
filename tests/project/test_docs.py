"""Runs the Python examples of the manual. Those of one page share their variables."""

import re

import pytest
from helpers import ON_LOOPBACK, ROOT, need_torchscript, run_python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.S | re.M)


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, tmp_path):
    run_examples([block for block in blocks(page) if "torch.jit." not in block], page, tmp_path)


@pytest.mark.slow
def test_torchscript_examples_run(tmp_path):
    need_torchscript("script", "trace", "load")
    (page,) = (page for page in PAGES if any("torch.jit." in block for block in blocks(page)))
    setup, *others = blocks(page)
    run_examples([setup, *(block for block in others if "torch.jit." in block)], page, tmp_path)


def run_examples(examples, page, tmp_path):
    code = "\n".join(examples)
    assert "assert" in code
    for module in ("torchvision", "onnxruntime"):
        if module in code:
            pytest.importorskip(module)
    (tmp_path / "example.py").write_text(code, "utf-8")
    launcher = []
    if "torchrun" in page.read_text("utf-8"):
        launcher = ["-m", "torch.distributed.run", "--nproc-per-node=2", "--standalone"]
        launcher += ["--local-addr=127.0.0.1"]
    run_python(*launcher, "example.py", cwd=tmp_path, env=ON_LOOPBACK)


@pytest.mark.parametrize("page", list(filter(blocks, PAGES)), ids=lambda page: page.name)
def test_no_linter_removes_the_import(page):
    code = "\n".join(blocks(page))
    for name, rest in re.findall(r"^import (?:torch_roll_inplace as )?(t\w+)(.*)", code, re.M):
        assert f"{name}." in code or "noqa: F401" in rest


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)
