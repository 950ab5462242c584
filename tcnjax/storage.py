"""The saved model: a folder of JSON, Orbax arrays and Parquet. docs/format.md describes it."""

import json
import zlib
from contextlib import nullcontext
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax import __version__, atomic, hosts
from tcnjax.batch import Spec
from tcnjax.core.problem import Problem
from tcnjax.data.columns import Keys
from tcnjax.data.frames import FrameKind
from tcnjax.data.history import History, as_text, joined
from tcnjax.data.schema import Schema
from tcnjax.dataset import Dataset, own_share
from tcnjax.destination import MANIFEST, SIGNATURE, check_model_folder
from tcnjax.errors import InputError
from tcnjax.fitted import Fitted
from tcnjax.models.base import Summary
from tcnjax.models.naming import from_json, to_json
from tcnjax.recipe import Recipe
from tcnjax.residuals import Residuals

FORMAT = 1
_SIZES = ("anchors", "first_ticks", "lengths", "extents")
_TABLES = ("labels", "series", "steps")


@dataclass(frozen=True)
class Saved:
    """All that a fitted Forecaster holds."""

    recipe: Recipe
    fitted: Fitted
    data: Dataset


def save(saved: Saved, path: Path) -> None:
    """Write the folder whole, or leave what was there. Every host must call this."""
    from tcnjax.arrays import write_arrays

    with hosts.together():
        check_model_folder(path)
        content = _describe(saved)
    with atomic.new_folder(path) if hosts.is_first() else nullcontext(path) as own:
        draft = Path(hosts.from_first(str(own)))
        content["history"] = hosts.pool(
            [_write_history(saved.data.history, draft, jax.process_index())]
        )
        content["weights"] = write_arrays(draft / "weights", saved.fitted.variables)
        if hosts.is_first():
            content = json.loads(json.dumps(content, default=np.generic.item))
            head = {
                "kind": SIGNATURE,
                "format": FORMAT,
                "tcnjax": __version__,
                "crc32": _crc(content),
            }
            (draft / MANIFEST).write_text(json.dumps({**head, **content}))
    hosts.from_first(None)


def load(path: Path) -> Saved:
    """Read a folder. No code in it is run."""
    from tcnjax.arrays import read_arrays

    if not path.exists() and atomic.previous(path.resolve()).exists():
        path = atomic.previous(path.resolve())
    if not (path / MANIFEST).is_file():
        raise InputError(f"{path} is not a saved model: it has no {MANIFEST}.")
    try:
        content = json.loads((path / MANIFEST).read_text())
        if content["format"] > FORMAT:
            raise InputError(
                f"{path} is in format {content['format']}, from a newer tcnjax; this one reads up "
                f"to format {FORMAT}. Upgrade tcnjax."
            )
        crc = [content.pop(name) for name in ("kind", "format", "tcnjax", "crc32")][-1]
        if crc != _crc(content):
            raise ValueError(f"{MANIFEST} fails its checksum")
        return _rebuild(content, read_arrays(path / "weights", content["weights"]), path)
    except InputError:
        raise
    except Exception as error:  # Orbax, TensorStore and Arrow raise many kinds
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"The model in {path} is damaged ({cause}). Restore it, or fit again."
        ) from error


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def _describe(saved: Saved) -> dict[str, Any]:
    fitted, problem, data = saved.fitted, saved.fitted.problem, saved.data
    return {
        "model": to_json(problem.model),
        "spec": asdict(problem.spec),
        "summary": asdict(problem.summary),
        "recipe": saved.recipe.to_json(),
        "residuals": asdict(fitted.residuals),
        "fit": {"log": fitted.log, "score": fitted.score, "notes": fitted.notes},
        "table": {
            "keys": asdict(data.keys),
            "kind": asdict(data.kind),
            "id_parts": data.history.id_parts,
            "dayfirst": data.dayfirst,
            "notes": data.notes,
            "remarks": data.remarks,
        },
        "schema": problem.schema.to_json(),
    }


def _rebuild(content: dict[str, Any], variables: dict[str, Any], path: Path) -> Saved:
    def tupled(fields: dict[str, Any]) -> dict[str, Any]:
        return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}

    schema, table = Schema.from_json(content["schema"]), tupled(content["table"])
    spec, summary = Spec(**tupled(content["spec"])), Summary(**tupled(content["summary"]))
    problem = Problem(from_json(content["model"]), spec, schema, summary)
    fitted = Fitted(problem, variables, Residuals(**content["residuals"]), **content["fit"])
    parts = [
        _read_history(path, n, crcs, schema, table["id_parts"])
        for n, crcs in enumerate(content["history"])
    ]
    data = Dataset(
        own_share(joined(parts)),
        Keys(**tupled(table["keys"])),
        FrameKind(**table["kind"]),
        table["dayfirst"],
        table["notes"],
        table["remarks"],
    )
    return Saved(Recipe.from_json(content["recipe"]), fitted, data)


def _files(folder: Path, part: int) -> list[Path]:
    return [folder / "history" / f"{name}-{part}.parquet" for name in _TABLES]


def _write_history(history: History, folder: Path, part: int) -> list[int]:
    steps: dict[str, Any] = {"y": history.y, "present": history.present}
    for number, column in enumerate(history.columns[name] for name in history.covariates.dynamic):
        if isinstance(column, pd.Categorical):
            codes, labels = pd.factorize(pd.Index(as_text(column.categories), dtype="string"))
            column = pd.Categorical.from_codes(np.append(codes, -1)[column.codes], labels)
        steps[str(number)] = column
    sizes = pd.DataFrame({name: getattr(history, name) for name in _SIZES})
    (folder / "history").mkdir(exist_ok=True)
    for frame, file in zip(
        (history.labels, sizes, pd.DataFrame(steps, copy=False)), _files(folder, part), strict=True
    ):
        frame.to_parquet(file, index=False, compression="zstd")
    return [zlib.crc32(file.read_bytes()) for file in _files(folder, part)]


def _read_history(
    folder: Path, part: int, crcs: list[int], schema: Schema, id_parts: tuple[str, ...]
) -> History:
    for file, crc in zip(_files(folder, part), crcs, strict=True):
        if zlib.crc32(file.read_bytes()) != crc:
            raise ValueError(f"{file.name} fails its checksum")
    labels, sizes, steps = map(pd.read_parquet, _files(folder, part))
    columns = {
        name: steps[str(n)].to_numpy()
        if steps[str(n)].dtype.kind == "f"
        else pd.Categorical(steps[str(n)])
        for n, name in enumerate(schema.covariates.dynamic)
    }
    return History(
        schema.grid,
        schema.covariates,
        id_parts,
        labels,
        y=steps["y"].to_numpy(),
        present=steps["present"].to_numpy(),
        columns=columns,
        **{name: sizes[name].to_numpy() for name in _SIZES},
    )
