"""Sphinx settings. ``make docs`` builds the manual, with warnings as errors."""

import re
import shutil
import sys
from pathlib import Path

project = "tcnjax"
extensions = [
    "myst_parser",
    "sphinx.ext.autodoc",
    "sphinx.ext.napoleon",
    "sphinx_gallery.gen_gallery",
]
html_theme = "furo"
myst_heading_anchors = 3
autodoc_member_order = "bysource"
autodoc_typehints = "none"
napoleon_use_ivar = True


# The examples write files beside themselves, so they run in a copy.
_ROOT = Path(__file__).parents[1]
shutil.rmtree(_ROOT / "build" / "examples", ignore_errors=True)
shutil.copytree(_ROOT / "examples", _ROOT / "build" / "examples")
sys.path.insert(0, str(_ROOT / "docs"))
sphinx_gallery_conf = {
    "examples_dirs": "../build/examples",
    "gallery_dirs": "examples",
    "filename_pattern": ".",
    "within_subsection_order": "FileNameSortKey",
    "capture_repr": (),
    "image_scrapers": ("charts.saved_charts",),
    "download_all_examples": False,
    "write_computation_times": False,
    "show_signature": False,
}


def without_flax_fields(*event: object) -> tuple[str, object] | None:
    """Flax adds ``parent`` and ``name`` to every model's signature."""
    signature, returns = event[-2:]
    flax = r"(, )?parent=<[^>]*>, name=None"
    return (re.sub(flax, "", str(signature)), returns) if signature else None


def setup(app: object) -> None:
    app.connect("autodoc-process-signature", without_flax_fields)
