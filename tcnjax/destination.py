"""Whether a model may be saved to a path. It is quick, so it can be asked before training."""

from pathlib import Path

from tcnjax import atomic
from tcnjax.errors import InputError, listing

MANIFEST, SIGNATURE = "model.json", "tcnjax model"
_OURS = (MANIFEST, "weights", "history", ".DS_Store")


def check_model_folder(path: Path) -> None:
    """Refuse unless ``path`` is new, an empty folder, or a saved model and nothing else."""
    atomic.check_writable(path)
    if not path.exists():
        return
    if not path.is_dir():
        raise InputError(f"{path} is a file. A model is saved as a folder; choose another path.")
    inside = sorted(entry.name for entry in path.iterdir())
    manifest = path / MANIFEST
    if inside and not (manifest.is_file() and SIGNATURE.encode() in manifest.read_bytes()[:200]):
        raise InputError(f"{path} is not a saved model, so it is not replaced. Choose another path.")
    if others := [name for name in inside if name not in _OURS]:
        raise InputError(
            f"{path} holds {listing(others)} beside the model, so it is not replaced. "
            "Move that away, or choose another path."
        )
