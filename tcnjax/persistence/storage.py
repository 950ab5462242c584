"""The saved model: a folder of JSON, Orbax arrays and Parquet. docs/format.md describes it."""

import json
import os
import re
import uuid
import zlib
from contextlib import nullcontext, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np
import pandas as pd

from tcnjax import __version__
from tcnjax.config import CovariateRoles, FitConfig, Preparation, Reading, Training
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.frames import FrameKind
from tcnjax.data.history import History, joined
from tcnjax.data.io.drafts import scratch_folder
from tcnjax.data.io.raw import as_text
from tcnjax.data.io.remote import Remote
from tcnjax.data.parsing.columns import Keys
from tcnjax.data.preprocessor import Preprocessor
from tcnjax.data.table import SourceInfo
from tcnjax.errors import InputError
from tcnjax.forks import check_not_forked
from tcnjax.models.naming import from_json, to_json, upgraded
from tcnjax.models.settings import Summary
from tcnjax.nn.batch import Spec
from tcnjax.persistence.destination import COPY, MANIFEST, PARTS, SIGNATURE, check_model_folder
from tcnjax.pipeline.fitted import FittedModel
from tcnjax.pipeline.guards import Guards
from tcnjax.prediction.reconciling import Reconciliation
from tcnjax.prediction.residuals import Residuals
from tcnjax.runtime import atomic, hosts
from tcnjax.runtime.tables import own_share

FORMAT = 3
_MOST_TRIES = 20  # of a load that saves keep overtaking
_NESTED = {
    "covariates": CovariateRoles,
    "reading": Reading,
    "training": Training,
    "preparation": Preparation,
}
# Settings that are written only if given, so that a search from before them is still the same one.
_LATER = (
    ("reading", "aggregate"), ("covariates", "hierarchy"), ("preparation", "screen"),
    ("preparation", "bounds"), ("reading", "missing_values"), ("reading", "memory"),
    ("training", "unroll"),
)  # fmt: skip
_UNSAVED = "The optax optimiser or schedule was not saved, so a refit takes the model's usual ones."
_FIT = ("log", "score", "notes", "record", "update_notes")
_SIZES = ("anchors", "first_ticks", "lengths", "extents")
_TABLES = ("labels", "series", "steps")


def save(fitted: FittedModel, path: Path) -> None:
    """Write the folder whole, or leave what was there. Every host must call this."""
    from tcnjax.runtime.arrays import write_arrays

    with hosts.together():
        check_model_folder(path)
        content = _describe(fitted)
    if remote := Remote.of(path):
        return _save_remote(fitted, content, remote)
    with atomic.new_folder(path) if hosts.is_first() else nullcontext(path) as own:
        draft = Path(hosts.from_first(str(own)))
        content["history"] = hosts.pool(
            [_write_history(fitted.history, draft, jax.process_index())]
        )
        content["weights"] = write_arrays(draft / "weights", _arrays(fitted))
        if hosts.is_first():
            _write_manifest(content, draft)
    hosts.from_first(None)


def _save_remote(fitted: FittedModel, content: dict[str, Any], remote: Remote) -> None:
    """The hosts share no disk. Each sends its series to a new copy, and then the first sends the
    weights. The earlier model stays whole until the manifest names that copy."""
    from tcnjax.runtime.arrays import write_arrays

    before = hosts.on_first(lambda: [name for name in remote.files() if re.fullmatch(PARTS, name)])
    content["folder"] = hosts.from_first(f"copy-{uuid.uuid4().hex[:8]}")
    with hosts.together(), scratch_folder() as folder:
        checksums = _write_history(fitted.history, folder / content["folder"], jax.process_index())
        remote.upload(folder)
    content["history"], arrays = hosts.pool([checksums]), hosts.gathered(_arrays(fitted))

    def finish() -> None:
        with scratch_folder() as folder:
            index = write_arrays(folder / content["folder"] / "weights", arrays, alone=True)
            _write_manifest({**content, "weights": index}, folder)
            remote.upload(folder, MANIFEST)
        remote.tidy(before)

    hosts.on_first(finish)


def _write_manifest(content: dict[str, Any], folder: Path) -> None:
    content = json.loads(json.dumps(content, default=np.generic.item))
    head = {"kind": SIGNATURE, "format": FORMAT, "tcnjax": __version__}
    (folder / MANIFEST).write_text(json.dumps({**head, "crc32": _crc(content), **content}))


def load(path: Path) -> FittedModel:
    """Read a folder. No code in it is run. If a save replaces it meanwhile, read the new one."""
    check_not_forked()
    remote = Remote.of(path)
    for _ in range(_MOST_TRIES):
        version = _version(path)
        try:
            return _load_remote(remote) if remote else _load(path)
        except InputError:
            if _version(path) == version:
                raise
    raise InputError(f"{remote or path} is saved again each time before it is read. Try later.")


def _version(path: Path) -> object:
    """What changes with every save."""
    with suppress(InputError, OSError):
        if remote := Remote.of(path):
            return (remote / MANIFEST).read()
        return (status := (path / MANIFEST).stat()).st_ino, status.st_mtime_ns
    return None


def _load_remote(remote: Remote) -> FittedModel:
    """Only the copy that the manifest names is fetched."""
    if MANIFEST not in remote.files():
        raise InputError(f"{remote} is not a saved model: it has no {MANIFEST}.")
    with scratch_folder() as folder, remote.in_messages(folder):
        remote.download(folder, [MANIFEST])
        copy = re.search(f'"folder": "({COPY})"', (folder / MANIFEST).read_text(errors="replace"))
        parts = [name for name in remote.files() if re.fullmatch(PARTS, name)]
        remote.download(folder, [name for name in parts if not copy or name.startswith(copy[1])])
        return _load(folder)


def _load(path: Path) -> FittedModel:
    from tcnjax.runtime.arrays import read_arrays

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
        _, written, _, crc = (content.pop(name) for name in ("kind", "format", "tcnjax", "crc32"))
        if crc != _crc(content):
            raise ValueError(f"{MANIFEST} fails its checksum")
        if written == 1:
            content |= upgraded({name: content[name] for name in ("model", "recipe")})
        inner = path / content["folder"] if re.fullmatch(COPY, content.get("folder", "")) else path
        return _rebuild(content, read_arrays(inner / "weights", content["weights"]), inner)
    except InputError:
        raise
    except Exception as error:  # Orbax, TensorStore and Arrow raise many kinds
        cause = str(error).partition("\n")[0][:200]
        raise InputError(
            f"The model in {path} is damaged ({cause}). Restore it, or fit again."
        ) from error


def _crc(content: dict[str, Any]) -> int:
    return zlib.crc32(json.dumps(content, sort_keys=True).encode())


def config_to_json(config: FitConfig) -> dict[str, Any]:
    """Plain dictionaries and lists. The fit's devices, memory and checkpoints are left out, and
    so are optax objects."""
    training = replace(
        config.training.without_own(), checkpoint_dir=None, checkpoint_every=None, devices=None
    )
    calendar, freq = config.reading.calendar, config.reading.freq
    calendar = os.fspath(calendar) if isinstance(calendar, str | os.PathLike) else None
    freq = freq and str(getattr(freq, "freqstr", freq))
    reading = replace(config.reading, calendar=calendar, freq=freq, memory=None)
    config = replace(config, training=training, reading=reading)
    nested = {name: asdict(getattr(config, name)) for name in _NESTED}
    for part, name in _LATER:
        if nested[part][name] is None:
            del nested[part][name]
    return {**vars(config), **nested, "model": to_json(config.model)}


def _arrays(fitted: FittedModel) -> dict[str, Any]:
    """The variables, and beside them those of the hierarchy."""
    more: dict[str, Any] = {"sums": fitted.sums.variables} if fitted.sums else {}
    if fitted.reconciliation and fitted.reconciliation.errors.size:
        more["errors"] = fitted.reconciliation.errors
    return {**fitted.variables, **({"hierarchy": more} if more else {})}


def _describe(fitted: FittedModel) -> dict[str, Any]:
    source, more = fitted.history.source, {}
    if fitted.config.training.own:
        fitted = replace(fitted, notes=[*fitted.notes, _UNSAVED])
    if learned := fitted.reconciliation:
        more["hierarchy"] = {
            "reconciliation": {k: v for k, v in vars(learned).items() if k != "errors"},
            "sums": fitted.sums and _describe(fitted.sums),
            "drivers": list(fitted.drivers.items()),
        }
    return {
        **more,
        **_configured_to_json(fitted.configured),
        "recipe": config_to_json(fitted.config),
        "guards": fitted.guards.to_json(),
        "residuals": asdict(fitted.residuals),
        "fit": {name: getattr(fitted, name) for name in _FIT},
        "table": {**asdict(source), "id_parts": source.id_parts},
    }


def _configured_to_json(configured: ConfiguredModel) -> dict[str, Any]:
    return {
        "model": to_json(configured.model),
        "spec": asdict(configured.spec),
        "summary": asdict(configured.summary),
        "schema": configured.preprocessor.to_json(),
        "members": list(map(_configured_to_json, configured.members)),
    }


def _configured_from_json(content: dict[str, Any]) -> ConfiguredModel:
    model, preprocessor = from_json(content["model"]), Preprocessor.from_json(content["schema"])
    spec, summary = Spec(**_tupled(content["spec"])), Summary(**_tupled(content["summary"]))
    members = tuple(map(_configured_from_json, content.get("members", ())))
    return ConfiguredModel(model, spec, preprocessor, summary, members)


def _tupled(fields: dict[str, Any]) -> dict[str, Any]:
    return {name: tuple(v) if isinstance(v, list) else v for name, v in fields.items()}


def _rebuild(
    content: dict[str, Any], variables: dict[str, Any], data: Path | History
) -> FittedModel:
    """``data`` is the folder with the history, or the history itself."""
    given, table = content["recipe"], _tupled(content["table"])
    nested = {name: kind(**given[name]) for name, kind in _NESTED.items()}
    config = FitConfig(**{**given, **nested, "model": from_json(given["model"])})
    configured = _configured_from_json(content)
    preprocessor = configured.preprocessor
    keys, kind = Keys(**_tupled(table["keys"])), FrameKind(**table["kind"])
    said = (table["dayfirst"], table["notes"], table["remarks"], table.get("stamps_end"))
    source = SourceInfo(keys, kind, *said)
    if isinstance(history := data, Path):
        shares = enumerate(content["history"])
        parts = [_read_history(history, *share, preprocessor, source) for share in shares]
        history = own_share(whole) if len(whole := joined(parts)) else whole
    residuals, arrays = Residuals(**content["residuals"]), variables.pop("hierarchy", {})
    fitted = FittedModel(config, configured, history, variables, residuals, **content["fit"])
    if "guards" in content:
        fitted = replace(fitted, guards=Guards.from_json(content["guards"]))
    if not (tree := content.get("hierarchy")):
        return fitted
    errors = arrays.get("errors", np.zeros((len(preprocessor.ids), 0), np.float32))
    return replace(
        fitted,
        reconciliation=Reconciliation(errors, **tree["reconciliation"]),
        sums=tree["sums"] and _rebuild(tree["sums"], arrays["sums"], history.select(np.arange(0))),
        drivers={name: tuple(source) for name, source in tree["drivers"]},
    )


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
    (folder / "history").mkdir(parents=True, exist_ok=True)
    frames = (history.labels, sizes, pd.DataFrame(steps, copy=False))
    for frame, file in zip(frames, _files(folder, part), strict=True):
        frame.to_parquet(file, index=False, compression="zstd")
    return [zlib.crc32(file.read_bytes()) for file in _files(folder, part)]


def _read_history(
    folder: Path, part: int, crcs: list[int], preprocessor: Preprocessor, source: SourceInfo
) -> History:
    for file, crc in zip(_files(folder, part), crcs, strict=True):
        if zlib.crc32(file.read_bytes()) != crc:
            raise ValueError(f"{file.name} fails its checksum")
    labels, sizes, steps = map(pd.read_parquet, _files(folder, part))
    fields: Any = {name: sizes[name].to_numpy() for name in _SIZES} | {"columns": {}}
    for number, name in enumerate(preprocessor.covariates.dynamic):
        numeric = (column := steps[str(number)]).dtype.kind == "f"
        fields["columns"][name] = column.to_numpy() if numeric else pd.Categorical(column)
    fields |= {name: steps[name].to_numpy() for name in ("y", "present")}
    return History(preprocessor.grid, preprocessor.covariates, source, labels, **fields)
