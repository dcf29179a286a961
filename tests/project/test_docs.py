"""Runs the Python examples of the manual. Those of one page share their variables."""

import doctest
import pydoc
import re

import pytest
import torch
from helpers import ON_LOOPBACK, ROOT, need_library, need_model, need_torchscript, run_python, slow

import torch_roll_inplace as tri

PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted(ROOT.glob("docs/*.md")),
    ROOT / "csrc/cpu/README.md",
]
PUBLIC = {name: getattr(m, name) for m in (tri, tri.swin) for name in m.__all__}
FUNCTIONS = [name for name, value in PUBLIC.items() if callable(value) and name.islower()]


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
    for module in ("timm", "onnxruntime", "xarray"):
        if module in code:
            pytest.importorskip(module)
    if "pretrained=True" in code:
        need_model("timm/swin_tiny_patch4_window7_224.ms_in1k")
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


@pytest.mark.parametrize("name", [*(n for n in FUNCTIONS if n != "convert_"), *slow("convert_")])
def test_docstring_ends_in_an_example_that_runs(name):
    if name == "convert_":
        need_library("torchvision")
    text, parser = PUBLIC[name].__doc__, doctest.DocTestParser()
    *_, last, rest = parser.parse(text)
    assert isinstance(last, doctest.Example)
    assert not rest.strip()
    example = parser.get_doctest(text, {"torch": torch, **PUBLIC}, name, None, 0)
    assert doctest.DocTestRunner().run(example).failed == 0


def test_help_shows_a_short_signature():
    heading = pydoc.plaintext.docroutine(tri.roll_).partition("Roll `input`")[0]
    words = "roll_(input, shifts=None, dims=None, *, algorithm='auto', shift=None, axis=None)"
    assert "".join(heading.split()) == words.replace(" ", "")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["swin_block", "kv_cache", "centred_fft"])
def test_example_program(name):
    if name == "kv_cache":
        need_library("transformers")
        need_model("HuggingFaceTB/SmolLM2-135M-Instruct")
    output = run_python(ROOT / f"examples/{name}.py").stdout
    assert re.search(r"stock .* MiB .* ms\n(.*\n)*?  in place .* MiB .* ms", output)
