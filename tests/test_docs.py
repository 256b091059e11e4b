"""The code in the README, the docs, the docstrings and the examples runs."""

import doctest
import re
from pathlib import Path

import pytest
from samples import run_python

import smlsom_torch.estimator

ROOT = Path(__file__).parent.parent


def code_blocks(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", [p for p in PAGES if code_blocks(p)], ids=lambda page: page.name)
def test_code_blocks(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "Agg")
    namespace = {"__name__": "page"}
    for block in code_blocks(page):
        exec(compile(block, page.name, "exec"), namespace)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_docstring_examples():
    results = doctest.testmod(smlsom_torch.estimator.smlsom)
    assert results.attempted
    assert not results.failed


def test_the_demo_finds_the_digits():
    agreement = re.search(r"ARI (\d\.\d+)", run_python("examples/demo.py"))
    assert float(agreement[1]) > 0.6


def test_the_torchrun_example():
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    printed = run_python(*launch, "--nproc-per-node=2", "examples/distributed.py")
    assert printed.count("of 8 clusters") == 2
