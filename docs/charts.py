"""For the manual's examples, whose charts are made without pyplot."""

import shutil
from pathlib import Path

from sphinx_gallery.scrapers import figure_rst


def saved_charts(_: object, running: dict, settings: dict) -> str:
    """Show the charts that a cell of an example has saved."""
    files = sorted(Path(running["src_file"]).parent.glob("*.png"))
    moved = [shutil.move(file, next(running["image_path_iterator"])) for file in files]
    return figure_rst(moved, settings["src_dir"])
