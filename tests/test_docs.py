"""The manual's examples run, a page at a time, and its links lead somewhere."""

import re
import shlex

import pytest

from tcnjax.cli import app
from tcnjax.options import Training, filled
from tcnjax.training import settings
from tests.cases import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(
        rf"^```{language}\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL
    )


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples_run(page, tmp_path, monkeypatch):
    trained = []

    def briefly(training, problem):
        trained.append(problem.model)
        return settings.settle(filled(Training(steps=8, batch_size=8), training), problem)

    monkeypatch.setattr("tcnjax.fitting.settle", briefly)
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {"__name__": "example"})
    assert trained


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_commands_parse_and_links_resolve(page):
    lines = "".join(blocks(page, "sh")).replace("\\\n", "").splitlines()
    for words in (shlex.split(line, comments=True) for line in lines if line.startswith("tcnjax ")):
        assert app.parse_args(words[1:], exit_on_error=False)[0].__name__ == words[1]
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", page.read_text("utf-8")):
        assert (page.parent / link).exists(), link
