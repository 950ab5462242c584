"""The manual's examples run, a page at a time, and its links lead somewhere."""

import doctest
import inspect
import re
import shlex

import pytest

import tcnjax as tj
from experiments import manual
from tcnjax.cli import app
from tcnjax.config import Training, filled
from tcnjax.training import settings
from tests.cases import ROOT
from tests.test_public import NOT_BUILT, RETURNED

SOURCES = ("tcnjax", "tests", "experiments", "examples")
PAGES = [*sorted(ROOT.glob("*.md")), *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
@pytest.mark.slow
def test_python_examples_run(page, tmp_path, monkeypatch):
    trained = []

    def briefly(training, configured):
        trained.append(configured.model)
        return settings.settle(filled(Training(steps=8, batch_size=8), training), configured)

    monkeypatch.setattr("tcnjax.methods.trained.settle", briefly)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert trained


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    for words in (shlex.split(line, comments=True) for line in lines if line.startswith("tcnjax ")):
        words = [word for word in words if word != "--strict"]
        assert app.parse_args(words[1:], exit_on_error=False)[0].__name__ == words[1].replace(
            "-", "_"
        )
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link


def test_the_tables_are_those_of_the_recorded_results():
    texts = [page.read_text("utf-8") for page in manual.PAGES]
    assert list(map(manual.with_tables, texts)) == texts, "run python -m experiments.manual"
    assert sorted(re.findall(r"<!-- table (\w+)", "".join(texts))) == sorted(manual.TABLES)


PUBLIC = {
    f"{module.__name__}.{name}": item
    for module in (tj, tj.core, tj.layers, tj.metrics)
    for name in module.__all__
    if callable(item := getattr(module, name))
}


@pytest.fixture(scope="module")
def namespace():
    exec(blocks(ROOT / "docs" / "api.md", "py")[0], names := {"__name__": "example"})
    return names


@pytest.mark.parametrize("name", [n for n in PUBLIC if "Spark" not in n])  # see test_spark.py
def test_a_public_name_has_examples_that_hold(name, namespace, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    item = PUBLIC[name]
    owners = item.__mro__ if item is tj.Forecaster else [item] * inspect.isclass(item)
    members = [member for owner in owners for member in vars(owner).values()]
    texts = [item.__doc__, *(getattr(member, "__doc__", None) or "" for member in members)]
    text = "\n\n".join(text for text in texts if "Example:" in text)
    examples = doctest.DocTestParser().get_doctest(text, namespace, name, None, None)
    failed, tried = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(examples)
    assert (failed, tried > 0) == (0, True)


def test_the_reference_lists_every_public_name_and_each_argument_is_described():
    page = (ROOT / "docs" / "api.md").read_text()
    shared = tj.core.Model.__doc__ + tj.core.Autoregressive.__doc__ + "parent: name:"
    for name, item in PUBLIC.items():
        assert f":: {name}\n" in page or "metrics" in name
        if item not in (*RETURNED, *NOT_BUILT):
            text = item.__doc__ + shared * hasattr(item, "clone")
            assert [a for a in inspect.signature(item).parameters if f"{a}:" not in text] == [], (
                name
            )


def test_the_citation_has_the_packages_version():
    assert f"\nversion: {tj.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")


def test_the_files_and_folders_that_the_manual_names_are_there():
    files = [p.as_posix() + "/" * p.is_dir() for top in SOURCES for p in (ROOT / top).rglob("*")]
    for page in ("architecture", "core", "format", "models", "pretrained"):
        text = (ROOT / "docs" / f"{page}.md").read_text("utf-8")
        named = re.findall(r"`(?:\.\./)?([a-z_0-9/]+(?:\.py|/))`", text)
        lost = [name for name in named if not any(file.endswith(f"/{name}") for file in files)]
        assert set(lost) <= {
            "build/docs/",
            "00000007/arrays/",
            "tcnjax/",
            "experiments/",
            "examples/",
        }
