"""One mesh, with the axes ``data`` and ``member``. One device is a mesh of 1 by 1."""

import functools
import math
import os
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxlib.xla_client import make_cpu_client

from tcnjax import threads
from tcnjax.core.packing import is_member
from tcnjax.errors import check_whole
from tcnjax.forks import check_not_forked

DATA = "data"
MEMBER = "member"
_MOST_CORES = 4  # that stand in for devices; each needs memory
_POOL = "PJRT_NPROC"  # the threads of a client, read when it is made
_ALIGNMENT = 64  # bytes


def make_mesh(
    members: int = 1, devices: int | None = None, *, local: bool = False, heavy: bool = False
) -> Mesh:
    """Spread ``members`` over as many of a host's devices as divide them; the rest split batches.

    The member axis stays within a host, so every host holds the whole model. ``local`` leaves the
    other hosts out.

    Where JAX has just its CPU device and ``devices`` is open, cores stand in for devices. They
    take members, and split only the batches that are ``heavy``.
    """
    check_not_forked()
    if devices is not None:
        check_whole("devices", devices, 1, jax.local_device_count())
    hosts = [jax.process_index()] if local else range(jax.process_count())
    grid = np.array([jax.local_devices(host)[:devices] for host in hosts])
    most = min(threads.count(), _MOST_CORES)
    wanted = most if heavy else math.gcd(members, most)
    if devices is None and wanted > 1 and cores_as_devices():
        grid = np.array([cores_as_devices()[:wanted]])
    return Mesh(grid.reshape(-1, math.gcd(members, grid.shape[1])), (DATA, MEMBER))


@functools.cache
def cores_as_devices() -> list[Any]:
    """Devices for a few of the cores if JAX has just its one CPU device, and otherwise none.

    XLA spreads only large operations over the cores, and never the small ones of a loop. These
    devices belong to a client of their own, so ``jax.devices()`` stays as it was.
    """
    if jax.default_backend() != "cpu" or jax.device_count() > 1 or threads.count() == 1:
        return []
    client: Any = make_cpu_client(num_devices=_MOST_CORES)
    return client.devices()


def meshes_for_threads() -> list[Mesh]:
    """One for each of a few threads that run long loops of small operations.

    XLA hands such operations from core to core, which takes longer than they do. So where JAX has
    just its CPU device, each mesh is a core with a client of its own.
    """
    mesh, count = make_mesh(local=True), min(threads.count(), _MOST_CORES)
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return [mesh] * count
    return list(map(_lone_core, range(count)))


@functools.cache
def _lone_core(_: int) -> Mesh:
    before, os.environ[_POOL] = os.environ.get(_POOL), "1"
    try:
        client: Any = make_cpu_client(num_devices=1)
    finally:
        del os.environ[_POOL]
        os.environ.update({} if before is None else {_POOL: before})
    return Mesh(np.array([client.devices()]), (DATA, MEMBER))


def axis_or_none(mesh: Mesh, axis: str) -> str | None:
    """The name ``axis`` if it spans several devices, and None if not."""
    return axis if mesh.shape[axis] > 1 else None


def member_specs(tree: Any, stacked: bool = False) -> Any:
    """Split the members' arrays, or all if the whole tree is ``stacked``; replicate the rest."""
    return jax.tree.map_with_path(
        lambda path, _: P(MEMBER) if stacked or is_member(path) else P(), tree
    )


def place(tree: Any, mesh: Mesh, stacked: bool = False) -> Any:
    """Put weights, which every host has whole, on the mesh. Those that lie right are not moved."""

    def put(array: Any, spec: P) -> jax.Array:
        sharding = NamedSharding(mesh, spec)
        if isinstance(array, jax.Array):
            shards = array.addressable_shards
            if {s.device: s.index for s in shards} == sharding.devices_indices_map(array.shape):
                parts = [shard.data for shard in shards]
                return jax.make_array_from_single_device_arrays(array.shape, sharding, parts)
            array = to_host(array)
        return jax.make_array_from_callback(array.shape, sharding, lambda i: array[i])

    return jax.tree.map(put, tree, member_specs(tree, stacked))


@functools.lru_cache(2)  # for training and for forecasting
def placed_once(borrowed: Callable[[str], Any], dtype: str, mesh: Mesh) -> Any:
    """The weights that a model has ``borrowed``. They stay on the mesh between calls."""
    return place(borrowed(dtype), mesh)


def as_placed(shapes: Any, mesh: Mesh, specs: Any) -> Any:
    """The ``shapes`` of arrays that will be split by ``specs``: one for all, or one for each."""

    def placed(shape: Any, spec: P) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct(shape.shape, shape.dtype, sharding=NamedSharding(mesh, spec))

    return jax.tree.map(placed, shapes, jax.tree.broadcast(specs, shapes))


def replicated(data: Any, mesh: Mesh) -> Any:
    """Give every device the whole of these NumPy arrays."""
    return place(jax.tree.map(aligned, data), mesh)


def aligned(array: np.ndarray) -> np.ndarray:
    """A copy that CPU devices all use where it lies. Of other arrays, each makes its own."""
    copy = aligned_zeros(array.shape, array.dtype)
    copy[...] = array
    return copy


def aligned_zeros(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    """An array to fill, which is then as ``aligned``."""
    size = math.prod(shape) * dtype.itemsize
    room = np.zeros(size + _ALIGNMENT, np.uint8)
    first = -room.ctypes.data % _ALIGNMENT
    return room[first : first + size].view(dtype).reshape(shape)


def copied(tree: Any) -> Any:
    """Copies on the same devices, which outlast a donation. Nothing is compiled."""

    def copy(array: jax.Array) -> jax.Array:
        parts = [jax.device_put(shard.data, may_alias=False) for shard in array.addressable_shards]
        return jax.make_array_from_single_device_arrays(array.shape, array.sharding, parts)

    return jax.tree.map(copy, tree)


def to_host(tree: Any) -> Any:
    """NumPy copies of weights, put together from this host's devices."""

    def fetch(array: Any) -> np.ndarray:
        if isinstance(array, np.ndarray):
            return array
        whole = np.empty(array.shape, array.dtype)
        for shard in array.addressable_shards:
            whole[shard.index] = shard.data
        return whole

    return jax.tree.map(fetch, tree)
