"""Columns of text to numbers, with one reading of the decimal mark for the whole column."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from tcnjax.errors import InputError
from tcnjax.io.raw import MISSING, RawTable, distinct, is_text, plain

_ERRORS = ("#div/0!", "#value!", "#ref!", "#name?", "#num!", "#null!", "#spill!", "#calc!", "#nv")
# What publishers write for a value that they withhold: ***, (D), [x], or : with a flag.
_MARK = r"[-*#:./?~_–—…†‡·]+( [a-z]{1,2})?|[(\[][a-z]{1,2}[)\]]"
YES = (
    "yes", "y", "true", "t", "on", "open", "valid", "available", "in stock",
    "ja", "oui", "si", "sí", "sì", "wahr", "vrai",
)  # fmt: skip
NO = (
    "no", "n", "false", "f", "off", "closed", "invalid", "unavailable", "out of stock",
    "nein", "non", "nee", "falsch", "faux",
)  # fmt: skip
_TRUTH = {"true": "1", "false": "0"}
_INFINITY = r"[+-]?inf(inity)?"


def _pattern(decimal: str, group: str) -> str:
    whole = rf"([1-9][0-9]{{0,2}}([{group}][0-9]{{2,3}})*[{group}][0-9]{{3}}|[0-9]+)"
    return rf"[+-]?({whole}([{decimal}][0-9]*)?|[{decimal}][0-9]+)(e[+-]?[0-9]+)?|{_INFINITY}"


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


def _tidy(text: pd.Series) -> pd.Series:
    """Lower case; no currency sign or grouping spaces; a leading minus; missing values as NA."""
    text = text.str.lower().replace(_TRUTH)
    text = text.mask(text.isin(MISSING + _ERRORS))
    if not text.str.contains(r"[^0-9.,e+-]|-$|\.\.").any():
        return text
    text = text.mask(text.str.fullmatch(_MARK).fillna(False))
    if text.str.contains("[\uff0b-\uff19]").any():  # the wide digits of East Asian keyboards
        text = text.str.normalize("NFKC")
    for old, new in (
        ("−", "-"),
        ("^< ?([0-9.,]+)$", r"\1"),
        ("^(-?)[$€£¥][ \u00a0]?|[ \u00a0]?[$€£¥]$", r"\1"),
        ("([0-9])[ \u00a0\u202f\u2009'’]([0-9]{3})", r"\1\2"),
        ("([0-9])[ \u00a0\u202f\u2009'’]([0-9]{3})", r"\1\2"),  # the groups between those
        (r"^\(([0-9.,]+)\)$", r"-\1"),
        (r"^([0-9.,]+)-$", r"-\1"),
    ):
        text = text.str.replace(old, new, regex=True)
    return text


def _fits(text: pd.Series) -> dict[str, np.ndarray]:
    return {
        mark: text.str.fullmatch(pattern).fillna(True).to_numpy(bool)
        for mark, pattern in _PATTERNS.items()
    }


def numeric_share(column: pd.Series) -> float:
    """The share of a column's first distinct values that are numbers."""
    if not is_text(column):
        return float(pd.api.types.is_numeric_dtype(column) or column.dtype == "category")
    text = _tidy(distinct(first := column.dropna().iloc[:2000])[1]).dropna()
    if not len(text):
        return float(not has_only_marks(first))
    return max(fits.mean() for fits in _fits(text).values())


def are_no_numbers(column: pd.Series) -> np.ndarray:
    """The cells that are neither a number nor left empty on purpose."""
    codes, cells = distinct(column)
    finite = (text := _tidy(cells)).notna() & ~text.str.contains("inf", na=False)
    fits = np.any([*_fits(text).values()], 0) & finite.to_numpy(bool)
    return np.append(~(fits | _are_empty(cells)), False)[codes]


def _are_empty(cells: pd.Series) -> np.ndarray:
    """#N/A is a lookup that failed."""
    return (cells.str.lower().isin(MISSING) & ~cells.str.startswith("#")).to_numpy(bool)


def has_only_marks(column: pd.Series) -> bool:
    """Whether the cells are marks such as * or <5 with no number among them, and so labels."""
    text = distinct(column)[1].str.lower()
    text = text[~text.isin(MISSING + _ERRORS)]
    return bool(len(text) and text.str.fullmatch(f"{_MARK}|<.*").all())


def is_code(column: pd.Series) -> bool:
    """Whether digits are labels, which a number would not keep: 007, or 16 digits and more."""
    return bool(distinct(column)[1].str.fullmatch(r"0[0-9]+|[0-9]{16,}").any())


def to_numbers(raw: RawTable, name: str, decimal: str | None) -> pd.Series:
    """Column ``name`` as numbers; an ``InputError`` names the first cell that is none."""
    column = raw.frame[name]
    if not is_text(column):
        if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf":
            return column
        if not numeric_share(column):
            raise InputError(f"Column {name!r} holds {column.dtype} values, not numbers.")
        return column.astype("float64")
    codes, cells = distinct(column)
    text = _tidy(cells)
    marks = text.isna().to_numpy() & ~_are_empty(cells)
    limits = (text.notna() & cells.str.startswith("<")).to_numpy(bool)
    for kind, chosen, meaning in (
        ("marks", marks, "empty"),
        ("limits", limits, "half their limit"),
    ):
        if chosen.any():
            rows = np.append(chosen, False)[codes]
            raw.warn(
                kind,
                f"Read {rows.sum():,} cells such as {cells[chosen].iloc[0]!r} in {name!r} as "
                f"{meaning}, the first in {raw.where(int(np.argmax(rows)))}.",
                name,
            )
    fits = _fits(text)
    given = decimal or _of_whole_table(raw.decimals or {}, name)
    mark = given or max(fits, key=lambda mark: fits[mark].sum())
    if not fits[mark].all():
        code = int(np.argmin(fits[mark]))
        raise InputError(
            f"Column {name!r} must hold numbers, but {raw.where(int(np.argmax(codes == code)))} "
            f"has {cells[code][:40]!r}. Correct it; or if it marks a missing value, name it in "
            "missing_values (--missing-values)."
        )
    marked = text[text.str.contains("[.,]").fillna(False)]
    if not given and len(marked) and all(fit.all() for fit in fits.values()):
        mark = _settle(raw, name, marked.iloc[0])
    if mark == "," and not decimal:
        raw.guess("Numbers have a decimal comma", "decimal")
    text = text.str.replace("," if mark == "." else ".", "", regex=False).str.replace(",", ".")
    values = pa.array(text.str.removeprefix("+")).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return pd.Series(np.append(values / (1 + limits), np.nan)[codes], column.index, name=name)


def to_availability(raw: RawTable, name: str, decimal: str | None) -> pd.Series:
    """Column ``name`` as whole numbers, with 1 and 0 for the words for yes and no."""
    column = raw.frame[name]
    if is_text(column):
        codes, cells = distinct(column)
        words = cells.str.lower().str.replace("[-_]", " ", regex=True)
        cells = cells.mask(words.isin(YES), "1").mask(words.isin(NO), "0")
        column = pd.Series([*cells, None], dtype=object).take(codes).set_axis(column.index)
    wrong = "holds 1 and 0, or words for yes and no"
    try:
        values = to_numbers(replace(raw, frame=column.to_frame(name)), name, decimal)
    except InputError as error:
        raise InputError(f"{error} As available, it {wrong}.") from error
    if values.dtype.kind == "f" and (fractions := np.modf(values.to_numpy())[0] > 0).any():
        row = int(np.argmax(fractions))
        raise InputError(
            f"Column {name!r} has {values.iloc[row]:g} in {raw.where(row)}. As available, it "
            f"{wrong}, not weights. Round it, or name it as a covariate."
        )
    return values


def shown_decimals(columns: Mapping[Any, pd.Series]) -> dict[str, str]:
    """For each column of text, by its plain name, the decimal mark that alone fits all its cells,
    or else the empty string."""
    found = {}
    for name, column in columns.items():
        if is_text(column):
            marks = [mark for mark, fits in _fits(_tidy(distinct(column)[1])).items() if fits.all()]
            found[plain(name)] = marks[0] if len(marks) == 1 else ""
    return found


def _of_whole_table(decimals: dict[str, str], name: str) -> str:
    """A wide table's values come from all its columns, under another name."""
    shown = set(decimals.values()) - {""}
    return decimals.get(plain(name), shown.pop() if len(shown) == 1 else "")


def _settle(raw: RawTable, name: str, example: str) -> str:
    """The decimal mark of a column in which every value, like 1,234, can be read both ways."""
    if "." in example and raw.delimiter != ";":
        return "."
    others = raw.decimals or shown_decimals(dict(raw.frame.iloc[:2000].drop(columns=name).items()))
    shown = set(others.values()) - {""}
    if len(shown) == 1:
        return shown.pop()
    if raw.delimiter == ",":
        raw.guess(f"The comma in {example!r} separates thousands", "decimal")
        return "."
    raise InputError(
        f"In column {name!r}, {example!r} could have a decimal mark or a thousands separator. "
        "Pass decimal (--decimal) as '.' or ','."
    )
