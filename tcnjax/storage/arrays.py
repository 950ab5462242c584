"""Trees of arrays on disk, in Orbax's layout, tied to no device."""

import errno
import logging
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax import traverse_util

from tcnjax.forks import check_not_forked
from tcnjax.io.places import NO_ROOM
from tcnjax.runtime.trees import checksum
from tcnjax.storage import migrate

Index = list[dict[str, Any]]
_BLOCK = 4096  # bytes, for what is written beside the values


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Orbax's logging. A failure is raised, and need not be logged for each array too.

    Its logger, absl, would give a root logger that has no handler one for good.
    """

    def matters(record: logging.LogRecord) -> bool:
        return "orbax" not in f"{record.pathname} {record.getMessage()}"

    loggers, stand_in = list(map(logging.getLogger, ("absl", "asyncio"))), logging.StreamHandler()
    stand_in.setLevel(logging.WARNING)
    if not logging.root.handlers:
        logging.root.addHandler(stand_in)
    for logger in loggers:
        logger.addFilter(matters)
    try:
        yield
    finally:
        logging.root.removeHandler(stand_in)
        for logger in loggers:
            logger.removeFilter(matters)


def _check_room(folder: Path, size: int) -> None:
    """Find a full disk before TensorStore does, whose other writes then each print a traceback."""
    folder.parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryFile(dir=folder.parent) as file:
        try:
            if sys.platform == "linux":
                os.posix_fallocate(file.fileno(), 0, size)
            elif shutil.disk_usage(folder.parent).free < size:
                raise OSError(errno.ENOSPC, "")
        except OSError as error:
            if error.errno in NO_ROOM:
                raise OSError(error.errno, os.strerror(error.errno), str(folder)) from None


def write_arrays(folder: Path, tree: Mapping[str, Any]) -> Index:
    """Write nested dictionaries of NumPy arrays, and return the JSON that reads them back.

    Of several hosts, Orbax lets only the first do so.
    """
    index, numbered = [], {"none": np.zeros(1)}  # Orbax takes no empty tree and no empty array
    for number, (path, array) in enumerate(traverse_util.flatten_dict(tree).items()):
        index.append({"path": path, "shape": array.shape, "dtype": str(array.dtype)})
        index[-1]["crc32"] = checksum(array)
        if array.size:
            numbered[str(number)] = np.asarray(array)
    check_not_forked()
    _check_room(folder, sum(array.nbytes + _BLOCK for array in numbered.values()) + 16 * _BLOCK)
    # Orbax finds the parts of its usual format, OCDBT, by a pattern that holds the whole path.
    layout = {"use_ocdbt": "[" not in str(folder.absolute()), "use_zarr3": False}
    try:
        with _quietly():
            import orbax.checkpoint as ocp

            host = jax.process_index()
            only = {"primary_host": host, "active_processes": {host}}
            hosts = {"multiprocessing_options": ocp.options.MultiprocessingOptions(**only)}
            handler = ocp.PyTreeCheckpointHandler(**layout, **hosts)
            with ocp.Checkpointer(handler, **hosts) as checkpointer:
                checkpointer.save(folder.absolute(), numbered)
    except ValueError as error:  # which is how TensorStore reports a full disk
        raise OSError(f"Cannot write {folder}. Is the disk full? {str(error)[:200]}") from error
    (folder / "commit_success.txt").write_text("")  # Orbax puts this machine's path in it
    return index


def read_arrays(folder: Path, index: Index) -> dict[str, Any]:
    """The tree that ``write_arrays`` wrote, as NumPy arrays. A changed one is a ``ValueError``.

    Orbax would read all at once, and print a traceback for each that is pending after a failure.
    """
    import tensorstore

    check_not_forked()
    folder = migrate.arrays_folder(folder.resolve())
    store: dict[str, Any] = {"driver": "file", "path": f"{folder}/"}
    if (folder / "manifest.ocdbt").exists():
        store = {"driver": "ocdbt", "base": store}
    opened, flat = tensorstore.KvStore.open(store).result(), {}
    for number, entry in enumerate(index):
        values: Any = ()
        if np.prod(entry["shape"]):
            spec = {"driver": "zarr", "fill_missing_data_reads": False}
            values = tensorstore.open(spec, kvstore=opened / f"{number}/").result().read().result()
        array = np.asarray(values, entry["dtype"]).reshape(entry["shape"])
        if "crc32" in entry and entry["crc32"] != checksum(array):
            raise ValueError(f"the array {'/'.join(entry['path'])} fails its checksum")
        flat[tuple(entry["path"])] = array
    return traverse_util.unflatten_dict(flat)
