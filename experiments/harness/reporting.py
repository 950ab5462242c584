"""Tables beside the published figures, the verdicts on claims, and plots."""

import tomllib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from experiments.harness.evidence import MARGIN, Kind, Scores, interval, verdict

PUBLISHED = Path(__file__).parent.parent / "published"
Rows = Mapping[str, Scores | str]  # a text is the reason that a row has no figure


def published_tables(paper: str) -> dict[str, pd.DataFrame]:
    """The public tables of a paper, by name."""
    path = PUBLISHED / f"{paper}.toml"
    tables = tomllib.loads(path.read_text()) if path.exists() else {}
    return {
        name: pd.DataFrame.from_dict(table["rows"], orient="index", columns=table["columns"])
        for name, table in tables.items()
    }


@dataclass(frozen=True)
class Table:
    """A table that has been written, and on whose rows claims are tested."""

    name: str
    rows: Rows
    published: pd.DataFrame
    claims: list[dict[str, Any]]

    def claim(
        self, row: str, kind: Kind, rival: str | None, metric: str, margin: float = MARGIN
    ) -> None:
        """Test ``row`` against ``rival``, or with None against its own published figure."""
        theirs = self.published.reindex(index=[row, rival], columns=[metric])[metric].to_numpy()
        ours, other = self.rows.get(row), theirs[0] if rival is None else self.rows.get(rival)
        if not isinstance(ours, Scores) or not isinstance(other, Scores | float):
            return
        found = interval(ours, other, metric)
        self.claims.append(
            {"table": self.name, "row": row, "is": kind, "rival": rival or "the published figure"}
            | {"metric": metric, **found._asdict(), "paper": theirs[0] / theirs[1]}
            | {"verdict": verdict(found, kind, margin)}
        )


class Report:
    """Writes a CSV file and a plot for each table, and a Markdown page for each part."""

    writes = True  # only one of several hosts does

    def __init__(self, folder: Path, paper: str, version: str, complete: bool) -> None:
        """If ``complete``, each published row must get a figure or a reason."""
        self.folder, self.version, self.complete = folder, version, complete
        self.published, self.claims = published_tables(paper), list[dict[str, Any]]()
        self.sections: list[str] = []

    def table(self, name: str, caption: str, rows: Rows, columns: Sequence[str] = ()) -> Table:
        """Print and write a table. By default it has the published table's columns."""
        published = self.published.get(name, pd.DataFrame())
        if not self.writes:
            return Table(name, {}, published, [])
        absent = [row for row in published.index if row not in rows]
        if absent and self.complete:
            raise ValueError(f"{name} has neither a figure nor a reason for {absent}.")
        rows, columns = {**rows, **dict.fromkeys(absent, "Not in a quick run")}, [*columns]
        scored = {row: scores for row, scores in rows.items() if isinstance(scores, Scores)}
        shown = pd.DataFrame(index=list(rows))
        for column in columns or published.columns:
            shown[column] = pd.Series({row: each.mean(column) for row, each in scored.items()})
            shown[f"± {column}"] = pd.Series(
                {r: each.half_width(column) for r, each in scored.items()}
            )
        cells = pd.DataFrame(
            {column: _cells(shown, published, column) for column in shown.columns[::2]}
        )
        first = shown.columns[0]
        reasons = pd.Series({row: text for row, text in rows.items() if row not in scored})
        shown = shown.join(published.add_prefix("paper ")).assign(reason=reasons)
        cells = cells.join(reasons.rename("reason")) if len(reasons) else cells
        self._write(name, caption, shown.dropna(axis=1, how="all"), cells)
        figure, axis = self.axes(name, height=1.5 + 0.3 * len(shown))
        bars = shown.filter([first, f"paper {first}"]).astype(float)[::-1]
        widths = {first: np.nan_to_num(shown[f"± {first}"].astype(float))[::-1]}
        bars.plot.barh(ax=axis, legend=False, xerr=widths)
        figure.legend(loc="outside lower center", ncols=2, frameon=False)
        self.draw(name, figure)
        return Table(name, rows, published, self.claims)

    def verdicts(self, part: str) -> None:
        """End a part's page with the claims that it tested, and with the version of the code."""
        if not self.writes:
            return
        if self.claims:
            claims = pd.DataFrame(self.claims).set_index("table")
            caption = "The row over its rival, with a 95% interval over seeds and series."
            self._write(f"claims-{part}", caption, claims, claims)
        text = "\n".join([f"## {part}\n\nMade by version {self.version}.\n", *self.sections])
        (self.folder / f"{part}.md").write_text(text, encoding="utf-8")
        self.claims.clear()
        self.sections.clear()

    def axes(self, title: str, count: int = 1, height: float = 3.6) -> tuple[Figure, Any]:
        """A figure with ``count`` axes in a row."""
        figure = Figure((5.5 * count, height), layout="constrained")
        figure.suptitle(title)
        return figure, figure.subplots(1, count)

    def draw(self, name: str, figure: Figure) -> None:
        """Write a figure."""
        if self.writes:
            self.folder.mkdir(parents=True, exist_ok=True)
            figure.savefig(self.folder / f"{name}.png", dpi=120)

    def _write(self, name: str, caption: str, figures: pd.DataFrame, cells: pd.DataFrame) -> None:
        lines = [["", *cells.columns], ["---"] * (1 + cells.shape[1]), *cells.itertuples()]
        body = "".join(f"| {' | '.join(map(_text, line))} |\n" for line in lines)
        self.sections.append(f"**{name}.** {caption}\n\n{body}")
        print(self.sections[-1], flush=True)
        self.folder.mkdir(parents=True, exist_ok=True)
        figures.to_csv(self.folder / f"{name}.csv")


def _text(value: str | float, digits: int = 4) -> str:
    if isinstance(value, str):
        return value
    return "" if np.isnan(value) else f"{value:,.0f}" if value > 999 else f"{value:.{digits}g}"


def _cells(shown: pd.DataFrame, published: pd.DataFrame, column: str) -> pd.Series:
    """Our mean, the half-width of its interval, and the published figure in brackets."""
    paper = published.reindex(index=shown.index, columns=[column])[column].astype(float)
    halves = shown[f"± {column}"].map(lambda value: _text(value, 2) and f" ± {_text(value, 2)}")
    printed = paper.map(lambda value: _text(value) and f" ({_text(value)})")
    return (shown[column].map(_text) + halves + printed).str.strip()
