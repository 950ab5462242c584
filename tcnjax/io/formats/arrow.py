"""One type for each column, whatever file or frame it came from."""

import decimal
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from tcnjax.errors import InputError

_NESTED = (list, tuple, dict, set, np.ndarray)


def from_arrow(table: pa.Table) -> pd.DataFrame:
    """With DECIMAL columns as numbers."""
    for position, field in enumerate(table.schema):
        kind, column = field.type, table[position]
        if pa.types.is_dictionary(kind) and not pa.types.is_signed_integer(kind.index_type):
            table = table.set_column(position, field.name, column.cast(pa.string()))
        elif pa.types.is_decimal(kind):
            table = table.set_column(position, field.name, _without_decimals(column))
    return table.to_pandas(date_as_object=False)


def _without_decimals(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Whole numbers keep every digit, since they may be ids: as text, if there are too many."""
    if column.type.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())  # the direct cast is off by a bit
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:
        return column.cast(pa.string())


def with_plain_columns(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[str]]:
    """The frame with Python's decimals as numbers and without its columns of lists; their names."""
    nested, numbers = [], {}
    for name, kind in frame.dtypes.items():
        if not (pd.api.types.is_object_dtype(kind) or isinstance(kind, pd.ArrowDtype)):
            continue
        column = frame[name]
        first = next(iter(column[:100].dropna()), None)
        first = next(iter(column.dropna()), None) if first is None else first
        if isinstance(first, _NESTED):
            nested.append(str(name))
        elif isinstance(first, decimal.Decimal):
            with suppress(pa.ArrowException, TypeError):  # a mixed column is read as text is
                cells = pa.chunked_array([pa.array(column, from_pandas=True)])
                numbers[str(name)] = _without_decimals(cells).to_pandas().array
    return (frame.drop(columns=nested).assign(**numbers) if nested or numbers else frame), nested


def united(tables: Sequence[pa.Table]) -> pa.Table:
    """The rows of all, with every column that any has."""
    kinds: dict[str, dict[pa.DataType, None]] = {}
    for schema in dict.fromkeys(table.schema.remove_metadata() for table in tables):
        for field in schema:
            if not pa.types.is_null(field.type):
                kinds.setdefault(field.name, {})[field.type] = None
    tables = list(tables)
    for name in (name for name, own in kinds.items() if len(own) > 1):
        holders = [n for n, table in enumerate(tables) if name in table.column_names]
        columns = _alike(name, [tables[n][name] for n in holders])
        for n, column in zip(holders, columns, strict=True):
            changed = tables[n].set_column(tables[n].column_names.index(name), name, column)
            tables[n] = changed.replace_schema_metadata()  # pandas' record of types no longer holds
    return pa.concat_tables(tables, promote_options="permissive")


def _alike(name: str, columns: Sequence[pa.ChunkedArray]) -> list[pa.ChunkedArray]:
    """In the first type that holds them all: times, whole numbers, numbers, and then text."""
    columns = [c.cast(c.type.value_type) if pa.types.is_dictionary(c.type) else c for c in columns]
    columns = [_without_decimals(c) if pa.types.is_decimal(c.type) else c for c in columns]
    kinds = [column.type for column in columns if column.null_count < len(column)]
    if any(map(pa.types.is_nested, kinds)):  # no role can use it
        return [pa.chunked_array([pa.repeat(pa.scalar([0]), len(column))]) for column in columns]
    zones = [getattr(kind, "tz", None) for kind in kinds if _is_time(kind)]
    if any(zones) and not all(zones):
        raise InputError(
            f"Column {name!r} has a time zone in some files and none in others. Write them alike."
        )
    choices = [pa.timestamp("us", zones[0])] if zones else []
    if not zones and not all(map(_is_text, kinds)) and not any(map(_has_codes, columns)):
        choices = [pa.int64(), pa.float64()]
    for kind in choices:
        with suppress(pa.ArrowException):
            if not zones or all(_is_time(own) or _is_text(own) for own in kinds):
                return [_cast(column, kind) for column in columns]
    return [_cast(column, pa.string()) for column in columns]


def _cast(column: pa.ChunkedArray, kind: pa.DataType) -> pa.ChunkedArray:
    empty = column.null_count == len(column)
    return pa.chunked_array([pa.nulls(len(column), kind)]) if empty else column.cast(kind)


def _is_time(kind: pa.DataType) -> bool:
    return pa.types.is_timestamp(kind) or pa.types.is_date(kind)


def _is_text(kind: pa.DataType) -> bool:
    return pa.types.is_string(kind) or pa.types.is_large_string(kind)


def _has_codes(column: pa.ChunkedArray) -> bool:
    """Whether a number would not keep some label, such as 007."""
    pattern = r"^0\d|^\d{19}"
    return _is_text(column.type) and bool(pc.any(pc.match_substring_regex(column, pattern)).as_py())
