"""The parts of an HTML page for a planner. It loads nothing and runs no script."""

import base64
import io
from html import escape
from importlib.resources import files
from pathlib import Path
from string import Template

import pandas as pd
from matplotlib.figure import Figure

from tcnjax.io.places import new_file


def write_page(path: Path, template: str, **parts: str) -> None:
    """Fill in a template of this folder, and write it whole or not at all."""
    text, style = (
        files(__package__).joinpath(n).read_text("utf-8") for n in (template, "page.css")
    )
    with new_file(path) as draft:
        draft.write_text(Template(text).substitute(parts, style=style), "utf-8")


def html_table(frame: pd.DataFrame) -> str:
    """With its index as the first column."""
    table = frame.reset_index().to_html(index=False, border=0, escape=True, justify="unset")
    return f'<div class="scroll">{table}</div>'


def html_image(figure: Figure, text: str) -> str:
    """The figure is held in the page itself. ``text`` stands in for it."""
    figure.savefig(image := io.BytesIO(), format="png", dpi=130)
    encoded = base64.b64encode(image.getvalue()).decode()
    return f'<img alt="{escape(text)}" src="data:image/png;base64,{encoded}">'
