"""Trees of arrays on disk, through Orbax, tied to no device."""

import logging
import shutil
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import orbax.checkpoint as ocp
from flax import traverse_util

from tcnjax.runtime.trees import checksum

Index = list[dict[str, Any]]


def _is_pattern(folder: Path) -> bool:
    """Orbax finds the parts of its usual format, OCDBT, by a pattern that holds the whole path."""
    return "[" in str(folder.absolute())


@contextmanager
def _quietly() -> Iterator[None]:
    """Without OCDBT, Orbax warns that it found no OCDBT parts to merge."""

    def matters(record: logging.LogRecord) -> bool:
        return "Skipping merge" not in record.getMessage()

    logging.getLogger("absl").addFilter(matters)
    try:
        yield
    finally:
        logging.getLogger("absl").removeFilter(matters)


def write_arrays(folder: Path, tree: Mapping[str, Any]) -> Index:
    """Write nested dictionaries of arrays, and return the JSON that reads them back.

    Every host must call this. Arrays on devices are written by the hosts that hold them.
    """
    index, numbered = [], {"none": np.zeros(1)}  # Orbax takes no empty tree and no empty array
    for number, (path, array) in enumerate(traverse_util.flatten_dict(tree).items()):
        index.append({"path": path, "shape": array.shape, "dtype": str(array.dtype)})
        if isinstance(array, np.ndarray):
            index[-1]["crc32"] = checksum(array)
        if array.size:
            numbered[str(number)] = array
    try:
        with _quietly(), ocp.PyTreeCheckpointer(use_ocdbt=not _is_pattern(folder)) as checkpointer:
            checkpointer.save(folder.absolute(), numbered)
    except ValueError as error:  # which is how TensorStore reports a full disk
        raise OSError(f"Cannot write {folder}. Is the disk full? {str(error)[:200]}") from error
    return index


def read_arrays(folder: Path, index: Index) -> dict[str, Any]:
    """The tree that ``write_arrays`` wrote, as NumPy arrays. A changed one is a ``ValueError``."""
    # Format 1 left such a folder's arrays unmerged, in the part that the first host wrote.
    part = folder / "ocdbt.process_0"
    if part.is_dir() and (_is_pattern(folder) or not (folder / "manifest.ocdbt").exists()):
        with tempfile.TemporaryDirectory() as plain:
            copy = shutil.copytree(folder, Path(plain, "arrays"))
            if not (copy / "manifest.ocdbt").exists():
                shutil.copytree(part, copy, dirs_exist_ok=True)
            return _restore(copy, index)
    return _restore(folder, index)


def _restore(folder: Path, index: Index) -> dict[str, Any]:
    names = ["none", *(str(n) for n, entry in enumerate(index) if np.prod(entry["shape"]))]
    how = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in names}
    with ocp.PyTreeCheckpointer() as checkpointer:
        numbered = checkpointer.restore(folder.absolute(), restore_args=how)
    flat = {}
    for number, entry in enumerate(index):
        array = np.asarray(numbered.get(str(number), ()), entry["dtype"]).reshape(entry["shape"])
        if "crc32" in entry and entry["crc32"] != checksum(array):
            raise ValueError(f"the array {'/'.join(entry['path'])} fails its checksum")
        flat[tuple(entry["path"])] = array
    return traverse_util.unflatten_dict(flat)
