"""The promises that span the whole package: its names, its layers and its manual."""

import ast
import functools
import graphlib
import inspect
import re
import runpy

import matplotlib.pyplot as plt
import pytest
from oracles import ROOT, outside_data
from public_names import public_members, public_objects, signature

import fesjax as fes

LAYERS = [
    "cli __main__",
    "scenarios live",
    "plot io",
    "identification",
    "grids",
    "questions",
    "tuning checking",
    "sweeps",
    "studies",
    "analysis metrics protocols theory",
    "simulation integrators",
    "controllers",
    "problems",
    "plants signals qp buildings",
    "_arguments",
    "_numerics _configure",
    "_compile _kernel",
    "_warn __init__",
]


def public_api():
    for name, thing in public_objects():
        yield name + signature(thing)
        yield from (f"{name}.{n} = {int(v)}" for n, v in getattr(thing, "__members__", {}).items())
        if inspect.isclass(thing):
            fields = [*getattr(thing, "__dataclass_fields__", ()), *getattr(thing, "_fields", ())]
            yield from (f"{name}.{field}" for field in fields if field[0] != "_")
            for own, member in public_members(thing):
                yield f"{name}.{own}{signature(member)}"


def test_public_names_and_signatures_are_pinned():
    # A line of this file may gain keywords with defaults. It may never go, or change otherwise.
    assert sorted(public_api()) == (ROOT / "tests/public_api.txt").read_text().splitlines()


def test_imports_point_down_the_layers():
    depth = {name: i for i, layer in enumerate(LAYERS) for name in layer.split()}
    for file in (ROOT / "fesjax").rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom) and node.level:
                target = [*parts[: -node.level], *(node.module or "__init__").split(".")]
                on_first_use = target[1:] == ["plot"] and node.col_offset > 0
                assert depth[target[1]] >= depth[parts[1]] or on_first_use, (file, target)
                assert parts[1] != "scenarios" or target[1] == "scenarios", (file, target)
            if isinstance(node, ast.Import) and any(a.name == "jaxopt" for a in node.names):
                assert file.name == "_osqp.py"


def test_no_modules_import_each_other():
    imports = {}
    for file in (ROOT / "fesjax").rglob("*.py"):
        parts = file.relative_to(ROOT).with_suffix("").parts
        nodes = ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        imports[".".join(parts).removesuffix(".__init__")] = {
            ".".join([*parts[: -node.level], *filter(None, [node.module])])
            for node in nodes
            if isinstance(node, ast.ImportFrom) and node.level
        }
    graphlib.TopologicalSorter(imports).prepare()  # raises on a circle, and names it
    assert "fesjax.plot" in imports["fesjax.simulation._trajectory"]


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text(encoding="utf-8") for page in ROOT.glob("docs/api/*.md"))
    listed = re.findall(r"^::: fesjax\.(\S+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted(n for n, own in public_objects() if not inspect.ismodule(own))


def test_the_version_moves_with_the_changelog():
    newest = re.search(r"^## (.*)", (ROOT / "CHANGELOG.md").read_text("utf-8"), re.MULTILINE)[1]
    assert newest == fes.__version__
    assert f"\nversion: {newest}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_mathematics_asks_for_no_device():
    sources = {
        file.relative_to(ROOT / "fesjax"): file.read_text("utf-8")
        for file in ROOT.glob("fesjax/**/*.py")
    }
    asking = [
        file for file, text in sources.items() if re.search(r"device_plan|default_backend", text)
    ]
    outside = {
        file.stem for file in asking if file.parts[0] not in ("_compile", "_kernel", "sweeps")
    }
    assert outside == {"loops", "batching", "linalg", "_configure", "_doctor"}


def examples(page):
    return "\n".join(
        re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)
    )


LONG_PAGES = """tutorial tuning live grids limits game plants learning certificates own-parts
    regions models questions integers""".split()
PAGES = [page for page in (ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))) if examples(page)]


@pytest.mark.parametrize(
    "page",
    [pytest.param(page, marks=[pytest.mark.slow] * (page.stem in LONG_PAGES)) for page in PAGES],
    ids=lambda page: page.name,
)
def test_the_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(fes, "configure", functools.partial(fes.configure, cache=False))
    if "seven-zone" in examples(page):
        (tmp_path / "seven-zone").symlink_to(outside_data("brcm/seven-zone"))
    (tmp_path / "example.py").write_text(examples(page), encoding="utf-8")
    runpy.run_path("example.py")
    plt.close("all")
