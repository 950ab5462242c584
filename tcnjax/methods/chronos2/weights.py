"""Chronos-2's weights: finding or downloading them, checking them, and reading them."""

import functools
import hashlib
import json
import os
from collections.abc import Callable
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import jax
import numpy as np
from flax.traverse_util import flatten_dict, unflatten_dict

from tcnjax.errors import InputError
from tcnjax.methods.chronos2.network import Architecture, Encoder, Tokens
from tcnjax.methods.chronos2.thinning import thinned
from tcnjax.models.base import Variables
from tcnjax.notes import logger
from tcnjax.runtime.mesh import aligned

REPOSITORY = "amazon/chronos-2"
REVISION = "915ec4364a8c2ad819c5cbfaf17fb092943969b0"
CHECKSUM = "ddcda3c7508bf2528087723e98a20707cc04b7f370ae275a9fd88078ddba4f42"
COPY = "TCNJAX_CHRONOS2"  # the environment variable that names a copy
_CONFIG = "config.json"
_ARRAYS = "model.safetensors"
_REMEDY = f"Put its {_CONFIG} and {_ARRAYS} in a folder, and set {COPY} to that."
_LEAVES = {"kernel": "weight", "scale": "weight", "bias": "bias"}
_BLOCKS = {"embedding": "input_patch_embedding", "head": "output_patch_embedding"}
_PARTS = {"time": 0, "group": 1, "feed": 2}
_WITHIN_PART = {"norm": "layer_norm", "in": "mlp.wi", "out": "mlp.wo"}


def check_extra() -> None:
    """Refuse to go on without the packages that fetch and read the weights."""
    if not (find_spec("huggingface_hub") and find_spec("safetensors")):
        raise InputError(
            "Chronos-2 needs huggingface_hub and safetensors, which are in the chronos extra: "
            "pip install 'tcnjax[chronos]'."
        )


@dataclass(frozen=True)
class Checkpoint:
    """A folder of weights. Calling it gives the encoder's ``params``, with kernels of a type."""

    folder: Path
    checksum: str
    sizes: Architecture

    @classmethod
    def find(cls, source: str, revision: str | None, checksum: str | None) -> "Checkpoint":
        """``source`` is a folder or a repository of the Hugging Face Hub. Weights with another
        SHA-256 than ``checksum`` are refused."""
        folder = Path(source).expanduser()
        if not folder.is_dir():
            copy = os.environ.get(COPY)
            folder = Path(copy).expanduser() if copy else _download(source, revision)
            checksum = checksum or (CHECKSUM if revision == REVISION and not copy else None)
        if missing := [name for name in (_CONFIG, _ARRAYS) if not (folder / name).is_file()]:
            raise InputError(f"The folder {folder} has no Chronos-2: it lacks {missing[0]}.")
        found = _once(_sha256, folder / _ARRAYS)
        if checksum and found != checksum:
            raise InputError(
                f"The weights in {folder} are not those that this model needs: their SHA-256 "
                f"begins with {found[:12]}, not {checksum[:12]}. They are damaged, or others."
            )
        return cls(folder, found, _once(_architecture, folder / _CONFIG))

    @functools.lru_cache(1)  # noqa: B019  (a checkpoint is a small value)
    def __call__(self, dtype: str) -> Variables:
        from safetensors import SafetensorError, safe_open

        params = {}
        try:
            with safe_open(self.folder / _ARRAYS, "numpy") as file:
                for path, shape in flatten_dict(_shapes(self.sizes)).items():
                    params[path] = _read(file, path, shape.shape).astype(np.float32, copy=False)
        except (SafetensorError, ValueError, TypeError) as error:
            raise InputError(
                f"{self.folder / _ARRAYS} is damaged, or does not go with its {_CONFIG}: {error}"
            ) from None
        params = flatten_dict(thinned(unflatten_dict(params), self.sizes.heads))
        for path, array in params.items():
            params[path] = aligned(array.astype(dtype if path[-1] == "kernel" else "float32"))
        return unflatten_dict(params)


def _download(repository: str, revision: str | None) -> Path:
    """The folder in the Hub's cache. What is there already needs no network."""
    from huggingface_hub import hf_hub_download, try_to_load_from_cache

    if repository.count("/") != 1 or repository[0] in "./~":
        raise InputError(f"There is no folder {repository} with Chronos-2's weights. {_REMEDY}")
    try:
        for name in (_CONFIG, _ARRAYS):
            path = revision and try_to_load_from_cache(repository, name, revision=revision)
            if not isinstance(path, str):
                if name == _ARRAYS:
                    logger.warning("Downloading the weights of %s, once.", repository)
                path = hf_hub_download(repository, name, revision=revision)
    except Exception as error:  # the Hub's client has many kinds, which change with its version
        cause = (str(error).strip() or type(error).__name__).splitlines()[0].partition(". ")[0]
        raise InputError(
            f"Could not download {repository} from the Hugging Face Hub, and there is no copy "
            f"here ({cause}). {_REMEDY} The default model needs no download."
        ) from None
    return Path(str(path)).parent


def _once(read: Callable[[Path], Any], file: Path) -> Any:
    """``read(file)``, which is done again only when the file has changed."""
    state = file.stat()
    return _kept(read, file, state.st_size, state.st_mtime_ns)


@functools.cache
def _kept(read: Callable[[Path], Any], file: Path, size: int, changed: int) -> Any:
    return read(file)


def _sha256(file: Path) -> str:
    with file.open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").hexdigest()


def _architecture(file: Path) -> Architecture:
    try:
        config = json.loads(file.read_bytes())
        own = config["chronos_config"]
        patch = own["input_patch_size"]
        assumed = {"input_patch_stride": patch, "output_patch_size": patch, "use_arcsinh": True}
        assumed |= {"use_reg_token": True, "dense_act_fn": "relu"}
        for name, value in assumed.items():
            if (config | own)[name] != value:
                raise ValueError(f"{name} must be {value}")
        return Architecture(
            *(config[name] for name in ("d_model", "d_ff", "num_layers", "num_heads", "d_kv")),
            patch=patch,
            levels=tuple(own["quantiles"]),
            context=own["context_length"],
            reach=own["max_output_patches"] * patch,
            time_scale=own.get("time_encoding_scale") or own["context_length"],
            rope_base=config["rope_theta"],
            epsilon=config["layer_norm_epsilon"],
        )  # type: ignore[misc]
    except (KeyError, TypeError, ValueError) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise InputError(f"{file} is not the configuration of a Chronos-2: {cause}.") from None


def _shapes(sizes: Architecture) -> Variables:
    """Those of the weights that a lone lane uses, and of those that a group uses."""
    found: dict[tuple[str, ...], Any] = {}
    for lanes in (1, 2):
        each, row = np.zeros((1, lanes, 1), np.int32), np.zeros((1, 1), np.int32)
        patches = np.zeros((1, lanes, 1, 3 * sizes.patch), np.float32)
        tokens = Tokens(patches, each == 0, each, row, row, row)
        shapes = jax.eval_shape(Encoder(sizes, 1, parent=None).init, jax.random.key(0), tokens)
        found |= flatten_dict(shapes["params"])
    return unflatten_dict(found)


def _read(file: Any, path: tuple[str, ...], shape: tuple[int, ...]) -> np.ndarray:
    """The published array for a weight of ours."""
    if path == ("divider",):
        return file.get_tensor("shared.weight")[1].reshape(shape)
    if path[1] == "alone":
        first, second = (file.get_tensor(_name(path[0], f"group_{n}", "kernel")) for n in "vo")
        return second.astype(np.float32) @ first.astype(np.float32)
    array = file.get_tensor(name := _name(*path))
    if array.shape != shape[-array.ndim :]:
        raise ValueError(f"{name} has the shape {array.shape}")
    return array.reshape(shape)


def _name(*path: str) -> str:
    if path[0] == "norm":
        return "encoder.final_layer_norm.weight"
    block, layer, leaf = path
    if block in _BLOCKS:
        return f"{_BLOCKS[block]}.{layer}_layer.{_LEAVES[leaf]}"
    part, role = layer.split("_")
    within = _WITHIN_PART.get(role, f"self_attention.{role}")
    return f"encoder.block.{block.split('_')[1]}.layer.{_PARTS[part]}.{within}.weight"
