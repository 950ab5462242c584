"""The adapters' page runs in their own environments, a section in each."""

import re

from tests.cases import ROOT


def run_section(title, **names):
    page = (ROOT / "docs" / "adapters.md").read_text("utf-8")
    exec(re.search(rf"## {title}\n.*?```py\n(.*?)```", page, re.DOTALL)[1], names)
    return names
