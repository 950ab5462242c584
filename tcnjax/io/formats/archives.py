"""Formats with one series on each line: Monash ``.tsf`` and GluonTS JSON lines."""

import json
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from tcnjax.config import Reading
from tcnjax.errors import InputError
from tcnjax.io.parsing.times import to_times
from tcnjax.io.raw import MISSING, RawTable, plain
from tcnjax.times.grid import MONTHS, Grid

_TSF_FREQUENCIES = {
    "yearly": "Y",
    "quarterly": "Q",
    "monthly": "M",
    "weekly": "W",
    "daily": "D",
    "hourly": "h",
    "half_hourly": "30min",
    "minutely": "min",
}
Series = dict[str, Any]  # "unique_id", "start", "y", and covariates: arrays over time, or scalars


def read_tsf(text: str, reading: Reading) -> RawTable:
    """Parse the format of the Monash forecasting archive."""
    attributes: list[tuple[str, str]] = []
    freq, in_data, found = reading.freq, False, dict[int, Series]()
    for number, line in enumerate(map(str.strip, text.splitlines()), 1):
        if not line or line.startswith("#"):
            continue
        if not in_data:
            tag, *words = line.split()
            if tag == "@attribute" and len(words) == 2:
                attributes.append((words[0], words[1]))
            elif tag == "@frequency" and words and freq is None:
                spelt = words[0].replace("_minutes", "min").replace("_seconds", "s")
                freq = _TSF_FREQUENCIES.get(spelt, spelt)
            in_data = tag == "@data"
            continue
        *fields, values = line.split(":")
        if len(fields) != len(attributes):
            raise InputError(f"Line {number} has {len(fields)} attributes, not {len(attributes)}.")
        series: Series = {"unique_id": f"T{len(found) + 1}"}
        for position, ((name, kind), field) in enumerate(zip(attributes, fields, strict=True)):
            if kind == "date":
                day, _, clock = field.partition(" ")
                series["start"] = f"{day} {clock.replace('-', ':')}"
            else:
                series[name if position else "unique_id"] = field
        found[number] = {**series, "y": _values(values.split(","), number)}
    raw = _long(found, freq, reading)
    raw.frame.attrs["source_columns"] = [*dict(attributes), "series_value"]
    return raw


def read_json(text: str, path: Path, reading: Reading) -> RawTable:
    """Parse JSON lines, or one JSON array, of GluonTS entries or of flat rows."""
    records = _json_records(text)
    fields = {number: {plain(k): v for k, v in row.items()} for number, row in records.items()}
    if not any(isinstance(row.get("target"), list) for row in fields.values()):
        frame = pd.DataFrame(list(records.values()), index=list(records), dtype=object)
        return RawTable(frame.infer_objects(), "line", from_text=True)
    found = {n: _entry(row, n, position) for position, (n, row) in enumerate(fields.items())}
    freq = reading.freq or _freq_beside(path)
    if freq is None:
        raise InputError(
            f"{path} gives each series' start but not its step, and no metadata.json lies beside "
            "it. Pass freq (--freq), such as D."
        )
    raw = _long(found, freq, reading)
    raw.frame.attrs["source_columns"] = ["item_id", "id", "start", "target"]
    if not reading.freq:
        raw.guess(f"The metadata file gives the frequency {freq}", "freq")
    return raw


def _json_records(text: str) -> dict[int, dict[str, Any]]:
    """By their line, or by their place in an array."""
    records, is_array = dict[int, Any](), text.lstrip().startswith("[")
    for line, part in enumerate([text] if is_array else text.split("\n"), 1):
        try:
            records |= enumerate(json.loads(part if is_array else f"[{part}]"), line)
        except (ValueError, RecursionError) as error:
            raise InputError(f"Line {line} is not valid JSON: {error}.") from error
    if wrong := [line for line, record in records.items() if not isinstance(record, dict)]:
        raise InputError(f"Line {wrong[0]} must hold a JSON object, with names and values.")
    return records


def _entry(row: dict[str, Any], line: int, position: int) -> Series:
    if not isinstance(row.get("target"), list) or row.get("start") is None:
        raise InputError(f"Line {line} needs a 'start' and a list of values as its 'target'.")
    name = row.get("itemid", row.get("id", position))
    if not isinstance(name, str | int):
        raise InputError(f"The item_id on line {line} must be text or a whole number.")
    series = {"unique_id": name, "start": str(row["start"]), "y": _values(row["target"], line)}
    for field in ("feat_static_cat", "feat_static_real", "feat_dynamic_real", "feat_dynamic_cat",
                  "past_feat_dynamic_real"):  # fmt: skip
        items = row.get(plain(field)) or []
        for n, item in enumerate(items if isinstance(items, list) else [items]):
            if "dynamic" in field:
                series[f"{field}_{n}"] = _values(item, line)
            else:
                series[f"{field}_{n}"] = str(item) if "cat" in field else _values([item], line)[0]
    return series


def _values(items: object, line: int) -> np.ndarray:
    try:
        if not isinstance(items, list):
            raise TypeError(f"{items!r} is not a list")
        cells = [np.nan if str(item).strip().lower() in MISSING else item for item in items]
        return np.fromiter(map(float, cells), float)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"Line {line} must hold a list of numbers: {error}.") from error


def _freq_beside(path: Path) -> str | None:
    """GluonTS keeps the frequency in a metadata file, beside the data or a folder above it."""
    folder = path.absolute().parent
    for file in (*sorted(folder.glob("*metadata.json")), folder.parent / "metadata.json"):
        try:
            metadata = json.loads(file.read_text(encoding="utf-8-sig"))
            if freq := metadata.get("freq") or metadata.get("time_granularity"):
                return str(freq)
        except (OSError, ValueError, AttributeError):
            continue
    return None


def _starts(starts: RawTable, freq: str, reading: Reading) -> pd.Series:
    """GluonTS writes a start as a pandas period. Under Q-NOV, 2001Q1 begins in December 2000."""
    text = starts.frame["start"].astype("string")
    times = to_times(starts, "start", replace(reading, freq=freq))
    if times.dtype.kind != "M":
        raise InputError(f"The start {text.iloc[0]!r} is not a date. Pass time_format.")
    last = re.fullmatch(r"(?:Q|QE|A|Y|YE)-([A-Z]{3})", freq.upper())
    if last and last[1] in MONTHS and text.str.fullmatch(r"\d{4}(-?Q\d)?").all():
        return times - pd.DateOffset(months=11 - MONTHS.index(last[1]))
    return times


def _long(found: dict[int, Series], freq: str | None, reading: Reading) -> RawTable:
    """One row for each value, dated from its series' start."""
    if not found:
        raise InputError("The file holds no series.")
    entries = list(found.values())
    sizes = np.array([max(np.size(v) for v in series.values()) for series in entries])
    owner = np.repeat(np.arange(len(entries)), sizes)
    step = np.arange(len(owner)) - np.repeat(np.cumsum(sizes) - sizes, sizes)
    columns: dict[str, Any] = {"ds": step + 1}
    for name in dict.fromkeys(name for series in entries for name in series):
        cells = [series.get(name) for series in entries]
        if any(isinstance(cell, np.ndarray) for cell in cells):
            columns[name] = np.full(len(owner), np.nan)
            for first, cell in zip(np.flatnonzero(step == 0), cells, strict=True):
                if isinstance(cell, np.ndarray):
                    columns[name][first : first + len(cell)] = cell
        elif name != "start":
            columns[name] = pd.Series(cells).array.take(owner)
        elif freq is not None:
            starts = RawTable(pd.DataFrame({"start": cells}, index=list(found)), "line")
            times = _starts(starts, freq, reading)
            grid = Grid.parse(freq).fitted_to(times)
            instants = grid.instants(times)
            anchors = grid.anchors(instants, np.arange(len(entries)))
            columns["ds"] = grid.times(grid.ticks(instants)[owner] + step, anchors[owner]).array
    frame = pd.DataFrame(columns, index=np.array(list(found))[owner])
    return RawTable(frame, "line", freq=freq)
