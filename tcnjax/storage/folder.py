"""The folder of a saved model: a manifest, and the one ``copy-…`` of the other files that it names.

A save adds a new copy, replaces the manifest, and only then deletes earlier copies. So a reader
finds a whole model at any moment. The manifest is also the folder's version. After an update, the
copy before stays, and the new one holds its manifest.
"""

import json
import re
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from tcnjax.errors import InputError, listing
from tcnjax.io.places import Place, Remote, token, version_of
from tcnjax.storage import migrate

T = TypeVar("T")
MANIFEST = "model.json"
PREVIOUS = "previous.json"
SIGNATURE = "tcnjax model"
DESCRIPTION = "description.json"
EXPORT_SIGNATURE = "tcnjax export"
COPY = r"copy-[0-9a-f]{8}"
_MOST_TRIES = 20  # of a load that saves keep overtaking


def check_model_folder(place: Place) -> list[str]:
    """Refuse unless ``place`` is new, an empty folder, or a saved model and nothing else.

    It is quick, so it can be asked before training. Returns the entries that a save replaces.
    """
    return _check(place, SIGNATURE, MANIFEST, *migrate.EARLIER_ENTRIES)


def check_export_folder(place: Place) -> None:
    """The same, for an exported function."""
    if _check(place, EXPORT_SIGNATURE, DESCRIPTION, "forecast.jax", "example.npz") and isinstance(
        place, Remote
    ):
        raise InputError(
            f"{place} holds an export, which a store cannot replace whole. Choose another address."
        )


def _check(place: Place, signature: str, first: str, *rest: str) -> list[str]:
    place.check_writable()
    if place.is_file():
        raise InputError(f"{place} is a file, but a {signature} is a folder. Choose another path.")
    entries = place.entries()
    inside = [name for name in entries if not re.fullmatch(COPY, name)]
    if inside and signature.encode() not in (place / first).read()[:200]:
        raise InputError(
            f"{place} is not a {signature}, so it is not replaced. Choose another path."
        )
    if others := [name for name in inside if name not in (first, *rest)]:
        raise InputError(
            f"{place} holds {listing(others)} beside the {signature}, so it is not replaced. "
            "Move that away, or choose another path."
        )
    return [name for name in entries if name != first]


def copy_of(manifest: bytes) -> str:
    """The name of the copy that a manifest belongs to; empty if its files lie beside it."""
    name = json.loads(manifest).get("folder", "")
    return name if re.fullmatch(COPY, name) else ""


def write_version(
    place: Place, write: Callable[[Path], str], expected: str | None, keep: bool
) -> str:
    """``write`` fills the new copy, and gives the manifest. Returns the new version.

    It is refused if the folder has another version than ``expected``, or gets one meanwhile. With
    ``keep``, the expected version stays as the previous one.
    """
    found = version_of(previous := (place / MANIFEST).read())
    replaced = check_model_folder(place)
    overtaken = InputError(
        f"{place} has been saved again since this model was read from it or began to be written, "
        "and that would be lost. Nothing was changed. Load it and repeat the update, or save to "
        "another path."
    )
    if found and expected not in (None, found):
        raise overtaken
    if keep := keep and found == expected:
        kept = [name] if (name := copy_of(previous)) else migrate.EARLIER_ENTRIES
        replaced = [name for name in replaced if name not in kept]
    try:
        with place.writing(MANIFEST, found) as draft:
            manifest = write(copy := draft / f"copy-{token()}").encode()
            if keep:
                (copy / PREVIOUS).write_bytes(previous)
            (draft / MANIFEST).write_bytes(manifest)
    except OSError as error:
        if version_of((place / MANIFEST).read()) != found:
            raise overtaken from error
        raise
    for name in replaced:
        (place / name).remove()
    return version_of(manifest)


def read_version(place: Place, read: Callable[[bytes], T]) -> tuple[T, str]:
    """What ``read`` makes of the manifest, and the version. If a save replaces it meanwhile, the
    new one is read."""
    for _ in range(_MOST_TRIES):
        if not (manifest := (place / MANIFEST).read()):
            raise InputError(f"{place} is not a saved model: it has no {MANIFEST}.")
        try:
            return read(manifest), version_of(manifest)
        except Exception as error:  # Orbax, TensorStore and Arrow raise many kinds
            if (place / MANIFEST).read() != manifest:
                continue
            if isinstance(error, InputError):
                raise
            cause = str(error).partition("\n")[0][:200]
            raise InputError(
                f"The model in {place} is damaged ({cause}). Restore it, or fit again."
            ) from error
    raise InputError(f"{place} is saved again each time before it is read. Try later.")
