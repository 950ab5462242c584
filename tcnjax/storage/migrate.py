"""All that tcnjax knows of its earlier formats. Each function is given what was stored, in any
format, and gives what today's code expects. docs/format.md says what a user sees of it.

Format 1 had no prior. Format 2 had no cleaning rules, and no effect for each holiday. Format 3 held
the prior's weights, and notes that were only text. In all three, each host had its own share.
"""

import json
import re
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from tcnjax.cleaning.cleaner import Cleaned, Cleaner
from tcnjax.config import FitConfig, Reading, Training, filled
from tcnjax.config.registry import full_name
from tcnjax.core.setup import ConfiguredModel
from tcnjax.data.history import History
from tcnjax.data.preprocessor import Preprocessor
from tcnjax.data.ragged import Sizes
from tcnjax.errors import InputError
from tcnjax.heads.base import HEADS
from tcnjax.io.places import AnyPath, Local, Place, place_of
from tcnjax.io.raw import as_text
from tcnjax.models.base import Model
from tcnjax.models.naming import from_json, settings_of, to_json
from tcnjax.models.settings import MODELS
from tcnjax.notes import tell, warning
from tcnjax.storage.identity import checksum_of_ids, fingerprint

FORMAT = 4
EARLIER_ENTRIES = ("weights", "history")  # of a model's folder, which now has them within a copy
_PRIOR_OF_FORMAT_3 = "1-9e20f73d"
_SINCE_FORMAT_1 = {"faithful": False, "same_batches": False, "softplus": False}
_FORKTCN_OF_FORMAT_1 = {"pretrained": False, "network_context": None}
_ARRAYS = {  # where they are now, by how their paths began
    ("hierarchy", "sums"): ("sums", "variables"),
    ("hierarchy",): ("reconciliation",),
    (): ("variables",),
}
_WARNINGS = ("Set aside", "Left out", "Skipped", "Dropped", "The errors have drifted")


def check_format(written: Any, what: object) -> None:
    """Refuse what a later release has written."""
    if written > FORMAT:
        raise InputError(
            f"{what} is in format {written}, from a newer tcnjax; this one reads up to format "
            f"{FORMAT}. Upgrade tcnjax."
        )


def model_place(place: Place) -> Place:
    """A save that was killed between its two renames left the model under another name."""
    if isinstance(place, Local) and not (path := place.path.resolve()).exists():
        moved = path.with_name(f".{path.name}.previous")
        return Local(moved) if moved.exists() else place
    return place


def arrays_folder(folder: Path) -> Path:
    """Format 1 left Orbax's files unmerged where the path had a bracket."""
    unmerged = folder / "ocdbt.process_0"
    return unmerged if unmerged.exists() and not (folder / "manifest.ocdbt").exists() else folder


def model(content: dict[str, Any], written: int) -> dict[str, Any]:
    """A model's manifest."""
    if written == FORMAT:
        return content
    content = _with_later_settings(content) if written == 1 else content
    for entry in content["weights"]:
        old = next(old for old in _ARRAYS if tuple(entry["path"][: len(old)]) == old)
        entry["path"] = [*_ARRAYS[old], *entry["path"][len(old) :]]
    table = content["table"]
    notes = _notes(table["notes"]) + _notes(table["remarks"], ("",))
    return {
        "folder": content.get("folder", ""),
        "weights": content["weights"],
        "history": content["history"],
        "prior": _PRIOR_OF_FORMAT_3 if written == 3 else None,
        "shipped": [],
        "source": table | {"notes": notes},
        "fitted": _fitted(content),
    }


def _fitted(content: dict[str, Any]) -> dict[str, Any]:
    fit, cleaner = content["fit"], content.get("guards", {})
    fitted = {
        **fit,
        **{name: _notes(fit.get(name, ())) for name in ("notes", "update_notes")},
        "config": content["recipe"],
        "configured": _configured(content),
        "residuals": content["residuals"],
        "cleaner": cleaner | {"ranges": cleaner.get("reaches", {})},
        "variables": {},
    }
    if tree := content.get("hierarchy"):
        no_errors = np.zeros((len(content["schema"]["ids"]), 0), np.float32)
        fitted["reconciliation"] = tree["reconciliation"] | {"errors": no_errors}
        fitted["sums"] = tree["sums"] and _fitted(tree["sums"])
        fitted["drivers"] = dict(tree["drivers"])
    return fitted


def _configured(content: dict[str, Any]) -> dict[str, Any]:
    members = list(map(_configured, content.get("members", ())))
    return content | {"preprocessor": content["schema"], "members": members}


def _notes(texts: Iterable[str], warnings: tuple[str, ...] = _WARNINGS) -> list[dict[str, str]]:
    notes = []
    for text in texts:
        if guess := re.search(r"\(override: (\w+)\)$", text):
            notes.append({"text": text, "kind": "guess", "subject": guess[1]})
        else:
            severity = "warning" if text.startswith(warnings) else "info"
            notes.append({"text": text, "kind": "earlier", "severity": severity})
    return notes


def _with_later_settings(value: Any) -> Any:
    """JSON of format 1, in which each model and head gets the settings that were added since."""
    if isinstance(value, list):
        return list(map(_with_later_settings, value))
    if not isinstance(value, dict):
        return value
    value = {key: _with_later_settings(item) for key, item in value.items()}
    if value.keys() in ({"model", "with"}, {"head", "with"}):
        kind = MODELS.find(value["model"]) if "model" in value else HEADS.find(value["head"])
        added = {name: x for name, x in _SINCE_FORMAT_1.items() if name in settings_of(kind)}
        is_fork = any(full_name(base) == "ForkTCN" for base in kind.__mro__)
        value["with"] = added | value["with"] | (_FORKTCN_OF_FORMAT_1 if is_fork else {})
    return value


def checkpoint(
    identity: dict[str, Any], ours: Callable[[], dict[str, Any]], training: Training
) -> dict[str, Any]:
    """The identity of the fit that a folder of checkpoints belongs to, to compare with ``ours``."""
    if (written := identity.pop("format")) == FORMAT:
        return identity
    # An optax object was known by its code before its first call, which `ours` makes. A model to
    # fine-tune was known by its prior too.
    for name in training.own:
        if identity.get(name) == fingerprint(getattr(training, name)):
            del identity[name]
    if identity.get("starting weights"):
        del identity["starting weights"]
    # Each host had checksums of its own share. Format 3 had them of values that it had screened.
    several = len(identity.get("validation span", ())) > 1
    if several or (written == 3 and identity.get("data") != ours().get("data")):
        identity["series"] = identity.pop("data")[0]
        if several:
            del identity["validation span"]
        text = "Of these checkpoints from an earlier release, the values cannot be checked."
        tell([warning("unchecked_checkpoints", text)])
    return _with_later_settings(identity) if written == 1 else identity


def reading_as_begun(config: FitConfig, study: dict[str, Any] | None = None) -> Reading:
    """A fit's checkpoints, or a ``study``, from before format 4 saw every absent row as missing."""
    stored = study or _first_identity(config.training.checkpoint_dir)
    is_earlier = bool(stored) and stored.get("format", 1) < FORMAT
    return filled(config.reading, Reading(absent="missing" if is_earlier else None))


def as_begun(
    config: FitConfig, past: History, held: Sizes | None, start: ConfiguredModel | None
) -> tuple[Cleaner, Cleaned, ConfiguredModel] | None:
    """How a fit was set up, where its checkpoints need another way than today's."""
    identity = _first_identity(config.training.checkpoint_dir)
    written, hosts = identity.get("format", FORMAT), len(identity.get("validation span", ()))
    if written not in (1, 2, 3):
        return None
    cleaner, cleaned = Cleaner(), Cleaner().cleaned(past)
    if written == 3:  # which took no negative value for a return
        cleaner, cleaned = Cleaner.fit(replace(config, allow_negative=True), past)
    seen = cleaner.while_open(cleaned.history)
    if start:
        return cleaner, cleaned, start.refreshed(seen)
    seen = seen if held is None else seen.before(held)
    if hosts > 1:
        seen = _in_the_hosts_order(seen, hosts, identity["data"][0])
    config = replace(config, model=_without_availability(config.model))
    if written == 1:
        config = replace(config, model=_model_of_format_1(config.model))
        seen = replace(seen, source=replace(seen.source, stamps_end=False))
    configured = ConfiguredModel.under(config, seen, by_holiday=written > 2)
    return cleaner, cleaned, _without_leads(configured, seen)


def _without_leads(configured: ConfiguredModel, history: History) -> ConfiguredModel:
    """The network was trained on past covariates as they are, and not on their logarithms."""
    own, members = configured.preprocessor, configured.members
    if own.logged:
        own = replace(own, logged={}, moments=Preprocessor.fit(history).moments)
    spec = replace(configured.spec, past_leads=())
    members = tuple(_without_leads(member, history) for member in members)
    return replace(configured, spec=spec, preprocessor=own, members=members)


def _first_identity(folder: AnyPath | None) -> dict[str, Any]:
    """That of a fit's checkpoints; for a Combination, of its first member that has any."""
    place = place_of(folder or "")
    for name in place.entries() if folder else ():
        with suppress(ValueError, TypeError):  # the checkpoints will say what is wrong
            file = place / name / "fit.json" if name.startswith("member_") else place / name
            if str(file).endswith("fit.json") and "data" in (found := json.loads(file.read())):
                return found
    return {}


def _in_the_hosts_order(history: History, hosts: int, ids: int) -> History:
    """An id's embedding had its place among the hosts' shares. A host had every n-th series, or
    every n-th entry of a folder. The checksum of the ``ids`` shows which."""
    for labels in (range(len(history)), *map(as_text, dict(history.labels).values())):
        host = np.unique(np.asarray(labels), return_inverse=True)[1] % hosts
        if checksum_of_ids(history.ids(order := np.argsort(host, kind="stable"))) == ids:
            return history.select(order)
    return history


def search(stored: dict[str, Any], models: list[Model]) -> tuple[dict[str, Any], list[Model]]:
    """A study's identity, which is empty if it is new, and the models to go on with."""
    identity = stored.get("identity", {})
    if identity and stored.get("format", 1) < FORMAT:
        models = list(map(_without_availability, models))
    if stored.get("format", 1) > 1 or not identity:
        return identity, models
    return _with_later_settings(identity), list(map(_model_of_format_1, models))


def _without_availability(model: Model) -> Model:
    """``Forchestra.paper()`` had no such input."""
    base = getattr(model, "base", None)
    is_read = getattr(base, "availability", None)
    return model.clone(base=base.clone(availability=None)) if base and is_read else model


def _model_of_format_1(model: Model) -> Model:
    return from_json(_with_later_settings(to_json(model)))
