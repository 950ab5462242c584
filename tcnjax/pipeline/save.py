"""A fitted model as JSON, Orbax arrays and Parquet, and back. docs/format.md describes them."""

import json
import zlib
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from flax.traverse_util import flatten_dict, unflatten_dict

from tcnjax import __version__
from tcnjax.config import CovariateRoles
from tcnjax.data.history import History, joined
from tcnjax.data.table import SourceInfo
from tcnjax.errors import InputError
from tcnjax.forks import check_not_forked
from tcnjax.io.places import Place
from tcnjax.io.raw import as_text
from tcnjax.methods import prior_version, shipped_weights
from tcnjax.models.base import overlaid
from tcnjax.notes import info
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.renewal import with_todays_prior
from tcnjax.storage import migrate
from tcnjax.storage.arrays import read_arrays, write_arrays
from tcnjax.storage.folder import (
    MANIFEST,
    PREVIOUS,
    SIGNATURE,
    copy_of,
    read_version,
    write_version,
)
from tcnjax.storage.plain import as_read, structured, unstructured
from tcnjax.times.grid import Grid

_UNSAVED = info(
    "optax_not_saved",
    "The optax optimiser or schedule was not saved, so a refit takes the model's usual ones.",
)
_SIZES = ("anchors", "first_ticks", "lengths", "extents")
_TABLES = ("labels", "series", "steps", "log")  # the last only for a log


def save_model(fitted: FittedModel, place: Place, expected: str | None = None) -> str:
    """Write the folder whole, or leave what was there. Returns its new version.

    A folder whose version is not the ``expected`` one is refused.
    """
    notes = [*fitted.notes, *[_UNSAVED] * bool(fitted.config.training.own)]
    flat = flatten_dict(
        unstructured(replace(fitted.portable(), notes=notes)), keep_empty_nodes=True
    )
    arrays = {
        at: flat.pop(at)
        for at, x in [*flat.items()]
        if isinstance(x, np.ndarray | np.generic) and (x.ndim or "variables" in at)
    }
    shipped = [(at, arrays.pop(at).shape) for at, x in [*arrays.items()] if _is_shipped(at, x)]

    lenders = fitted.look_alikes.lenders

    def write(copy: Path) -> str:
        content = as_read(
            {
                "folder": copy.name,
                "history": [_write_history(fitted.history, copy)],
                "lenders": lenders
                and [unstructured(lenders.covariates), _write_history(lenders, copy / "lenders")],
                "weights": write_arrays(copy / "weights", unflatten_dict(arrays)),
                "prior": prior_version(),
                "shipped": shipped,
                "source": unstructured(fitted.history.source),
                "fitted": unflatten_dict(flat),
            }
        )
        head = {"kind": SIGNATURE, "format": migrate.FORMAT, "tcnjax": __version__}
        return json.dumps({**head, "crc32": _crc(content), **content})

    return write_version(place, write, expected, keep=bool(len(fitted.history)))


def load_model(place: Place, previous: bool = False) -> tuple[FittedModel, str]:
    """The model, or the ``previous`` one, and the folder's version. No code in it is run."""
    check_not_forked()
    place = migrate.model_place(place)
    (fitted, prior), version = read_version(
        place, partial(_read_previous if previous else _read, place)
    )
    return fitted if prior == prior_version() else with_todays_prior(fitted), version


def _is_shipped(path: tuple[str, ...], array: Any) -> bool:
    """An Ensemble has such an array once for each member."""
    own = shipped_weights().get(path[-1]) if "prior" in path else None
    return own is not None and array.shape[-own.ndim :] == own.shape and bool((array == own).all())


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _read_previous(place: Place, manifest: bytes) -> tuple[FittedModel, str | None]:
    if not (copy := copy_of(manifest)) or not (earlier := (place / copy / PREVIOUS).read()):
        raise InputError(f"{place} has no version before this one, since it was not updated there.")
    return _read(place, earlier)


def _read(place: Place, manifest: bytes) -> tuple[FittedModel, str | None]:
    """Also returns the version of the prior that it was saved with."""
    content = json.loads(manifest)
    migrate.check_format(content["format"], place)
    _, written, _, crc = (content.pop(name) for name in ("kind", "format", "tcnjax", "crc32"))
    if crc != _crc(content):
        raise ValueError(f"{MANIFEST} fails its checksum")
    content = migrate.model(content, written)
    fields, source = content["fitted"], structured(content["source"], SourceInfo)
    grid = structured(fields["configured"]["preprocessor"]["grid"], Grid)
    like = (grid, structured(fields["config"]["covariates"], CovariateRoles), source)
    with (place / copy_of(manifest)).local_copy() as folder:
        fields = overlaid(fields, read_arrays(folder / "weights", content["weights"]))
        parts = enumerate(content["history"])
        history = joined([_read_history(folder, *part, like) for part in parts])
        if stored := content.get("lenders"):
            like = (grid, structured(stored[0], CovariateRoles), source)
            lenders = _read_history(folder / "lenders", 0, stored[1], like)
            fields["look_alikes"]["lenders"] = lenders
    today = shipped_weights() if content["prior"] == prior_version() else {}
    shipped = {
        (*at,): np.broadcast_to(today.get(at[-1], 0), shape) for at, shape in content["shipped"]
    }
    fields = overlaid(fields, unflatten_dict(shipped)) | {"history": history}
    if fields.get("sums"):
        fields["sums"]["history"] = history.emptied()
    return structured(fields, FittedModel), content["prior"]


def _files(folder: Path, part: int, count: int) -> list[Path]:
    return [folder / "history" / f"{name}-{part}.parquet" for name in _TABLES[:count]]


def _write_history(history: History, folder: Path) -> list[int]:
    steps: dict[str, Any] = {"y": history.y, "present": history.present}
    for number, column in enumerate(history.columns[name] for name in history.covariates.dynamic):
        if isinstance(column, pd.Categorical):
            codes, labels = pd.factorize(pd.Index(as_text(column.categories), dtype="string"))
            column = pd.Categorical.from_codes(np.append(codes, -1)[column.codes], labels)
        steps[str(number)] = column
    sizes = pd.DataFrame({name: getattr(history, name) for name in _SIZES})
    (folder / "history").mkdir(parents=True, exist_ok=True)
    frames = [history.labels, sizes, pd.DataFrame(steps, copy=False)]
    frames += [] if history.log is None else [history.log]
    for frame, file in zip(frames, files := _files(folder, 0, len(frames)), strict=True):
        frame.to_parquet(file, index=False, compression="zstd")
    return [zlib.crc32(file.read_bytes()) for file in files]


def _read_history(
    folder: Path, part: int, crcs: list[int], like: tuple[Grid, CovariateRoles, SourceInfo]
) -> History:
    for file, crc in zip(files := _files(folder, part, len(crcs)), crcs, strict=True):
        if zlib.crc32(file.read_bytes()) != crc:
            raise ValueError(f"{file.name} fails its checksum")
    labels, sizes, steps, *log = map(pd.read_parquet, files)
    fields: Any = {name: sizes[name].to_numpy() for name in _SIZES} | {"columns": {}}
    for number, name in enumerate(like[1].dynamic):
        numeric = (column := steps[str(number)]).dtype.kind == "f"
        fields["columns"][name] = column.to_numpy() if numeric else pd.Categorical(column)
    fields |= {name: steps[name].to_numpy() for name in ("y", "present")}
    fields["log"] = next(iter(log), None)
    return History(*like, labels, **fields)
