"""The code in the README, the docs, the docstrings and the examples runs, and does as it says."""

import doctest
import inspect
import io
import re
import runpy
import sys
from collections import defaultdict
from functools import cached_property
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import torch
from samples import run_python

import smlsom_torch
from smlsom_torch import Family, callbacks, plot
from smlsom_torch.callbacks import lightning, transformers
from smlsom_torch.estimator.summary import Summary
from smlsom_torch.families import BUILT_IN

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
#: A comment after `print(...)` that begins like a value is what the line prints, every time.
STATED = re.compile(r"\s*print\(.*\)  # ((?:[-\d[({]|True|False|None|tensor\().*)")


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty working folder, a known seed, and no window or figure left open."""
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("Agg")
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        yield
    plt.close("all")


def code_blocks(text):
    """Return each block, after as many empty lines as give it the page's line numbers."""
    found = re.finditer(r"^```python\n(.*?)^```", text, re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in found]


def run_page(text, name):
    """Run a page's blocks in order. Return, by line, the results stated and those printed."""
    stated, printed = {}, defaultdict(set)

    def record(*values, **options):
        print(*values, **options, file=(output := io.StringIO()))
        printed[sys._getframe(1).f_lineno].add(output.getvalue().strip())

    namespace = {"__name__": "page", "print": record}
    for block in code_blocks(text):
        exec(compile(block, name, "exec"), namespace)
        lines = enumerate(map(STATED.fullmatch, block.splitlines()), 1)
        stated.update({number: {match[1]} for number, match in lines if match})
    return stated, {number: printed[number] for number in stated}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_blocks(page.read_text())], ids=lambda page: page.name
)
def test_code_blocks_print_what_they_state(page, scratch):
    stated, printed = run_page(page.read_text(), str(page))
    assert printed == stated


def test_a_wrong_or_unreached_result_is_noticed():
    page = "Text\n```python\nprint(1 + 1)  # 3\nprint(4)  # Prose\nif 0:\n    print(5)  # 5\n```"
    assert run_page(page, "page") == ({3: {"3"}, 6: {"5"}}, {3: {"2"}, 6: set()})


def anchors(page):
    prose = re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists()
        assert not anchor or anchor in anchors(target)


#: What `Family` keeps for the fit's own use, as its docstring says. Users need no example of it.
FOR_THE_FIT = {
    *("parameter_dtype", "is_regularised", "sum_weighted_rows", "sum_grouped_rows"),
    *("start_statistics", "prepared_for", "fitted_to", "moved_to", "maximised_for"),
    *("with_parameters", "without_training_state", "get_node_parameters", "count_statistics"),
    *("count_temporaries", "make_scorer", "count_sweep_steps", "mask_sweep_rates"),
    *("least_node_weight", "measure_dispersion", "score_deletions"),
}


def is_ours(kind):
    return kind.__module__.startswith("smlsom_torch")


def is_hook(kind, name):
    """Tell that torch or a trainer calls this member, and users do not."""
    inherited = any(hasattr(base, name) for base in kind.__mro__ if not is_ours(base))
    return inherited and (name.startswith("on_") or name in ("state_key", "extra_repr"))


def public_docstrings():
    """Return by name the docstring of all that is exported or handed to users, and its members."""
    modules = smlsom_torch, callbacks, lightning, transformers, plot
    things = [getattr(module, name) for module in modules for name in module.__all__] + [Summary]
    # Built-in families are chosen by name, and their methods are those of `Family`.
    found = {thing.__name__: thing.__doc__ for thing in (*things, *BUILT_IN.values())}
    for kind in filter(inspect.isclass, things):
        for base in filter(is_ours, kind.__mro__):
            for name, member in vars(base).items():
                is_code = inspect.isroutine(member) or isinstance(
                    member, property | cached_property
                )
                is_exempt = is_hook(kind, name) or (base is Family and name in FOR_THE_FIT)
                if is_code and not name.startswith("_") and not is_exempt:
                    found[f"{base.__name__}.{name}"] = member.__doc__
    return found


DOCSTRINGS = public_docstrings()


def test_every_kind_of_public_member_is_found():
    classes = {"MLSOM", "Summary", "Poisson", "TrainerClusterCallback"}
    methods = {"overview", "MapEstimator.load", "ClusterCallback.collect", "Family.solve"}
    assert classes | methods | {"SMLSOMTorch.exemplars_", "ClusterMap.links"} <= DOCSTRINGS.keys()


@pytest.mark.parametrize("name", DOCSTRINGS)
def test_a_public_docstring_has_an_example_that_stands_alone(name, scratch):
    """An example may take `torch` for granted, and imports all else that it uses."""
    text = DOCSTRINGS[name] or ""
    example = doctest.DocTestParser().get_doctest(text, {"torch": torch}, name, None, None)
    assert re.match(r"\w.*\n.*Example:\n", text, re.DOTALL), "Describe it, then give an example."
    assert any(step.want for step in example.examples), "Show a result."
    assert not any(step.options.get(doctest.SKIP) for step in example.examples)
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_the_demo_finds_the_digits(capsys):
    runpy.run_path(ROOT / "examples" / "demo.py", run_name="__main__")
    agreement = re.search(r"ARI (\d\.\d+)", capsys.readouterr().out)
    assert float(agreement[1]) > 0.6


def test_the_torchrun_example():
    launch = ["-m", "torch.distributed.run", "--standalone", "--local-addr=127.0.0.1"]
    printed = run_python(*launch, "--nproc-per-node=2", "examples/distributed.py")
    assert printed.count("of 8 clusters") == 2
