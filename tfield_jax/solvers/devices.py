"""Sharing rows among all of JAX's devices, in this process and in any that it has joined."""

import zlib
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from tfield_jax.core.errors import InputError
from tfield_jax.numerics.arrays import Array
from tfield_jax.numerics.backend import map_rows, under_transform

SECONDS_TO_JOIN = 300
SECONDS_OF_SILENCE = 30  # after which a process counts as dead

_AXIS = "rows"


def join_processes(coordinator: str, processes: int, rank: int) -> None:
    """Join several processes, on one machine or many, so that they share the work.

    It starts `jax.distributed`. Rank 0 listens at `coordinator`, and on no other interface.

    Args:
        coordinator: HOST:PORT of rank 0.
        processes: How many there are in all.
        rank: This one's number, from 0.

    Example:
        >>> tj.join_processes("node0:7000", processes=2, rank=0)  # doctest: +SKIP
    """
    host, _, port = coordinator.rpartition(":")
    if not host or not port.isdecimal() or not 0 < int(port) < 2**16:
        raise InputError(f"The coordinator must be HOST:PORT, but is {coordinator!r}.")
    if not 0 <= rank < processes:
        raise InputError(f"With {processes} processes, ranks run from 0 to {processes - 1}.")
    # That service would catch SIGTERM, and so keep a cancelled job running.
    jax.config.update("jax_enable_preemption_service", False)
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        cluster_detection_method="deactivate",
        initialization_timeout=SECONDS_TO_JOIN,
        heartbeat_timeout_seconds=SECONDS_OF_SILENCE,
        coordinator_bind_address=coordinator,
    )


def require_same_everywhere(*arrays: Array) -> None:
    """Processes pool their shares of one job, so different inputs would mix up the answers."""
    if jax.process_count() == 1 or under_transform():
        return
    # In single precision, as machines may round their last digits differently.
    digests = np.array([zlib.crc32(np.asarray(a, np.float32).tobytes()) for a in arrays], np.uint32)
    if np.any(multihost_utils.process_allgather(digests) != digests):
        raise InputError(
            "The processes were given different models or targets. Run the same call on the same "
            "inputs in each: the work is shared out for you."
        )


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def placed(tree: Any) -> Any:
    """The tree's arrays as JAX's, so that many calls of a program need not each convert them."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if eqx.is_array(leaf) else leaf, tree)


def replicated(tree: Any) -> Any:
    """A copy of the tree's arrays on every device."""
    sharding = NamedSharding(_mesh(), PartitionSpec())

    def place(leaf: Any) -> Any:
        if not eqx.is_array(leaf):
            return leaf
        return jax.make_array_from_process_local_data(sharding, np.asarray(leaf))

    return jax.tree.map(place, tree)


def sharded(function: Callable[..., Any], shared: Any, *rows: Any) -> Any:
    """`function(shared, *rows)`, each device taking an equal share of the rows and all receiving
    the joined result."""
    arrays, rest = eqx.partition(shared, eqx.is_array)

    def on_one_device(arrays: Any, rows: Any) -> Any:
        return jax.lax.all_gather(function(eqx.combine(arrays, rest), *rows), _AXIS, tiled=True)

    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    # Else XLA spreads the split back to the caller's arrays, which no one process could then read.
    rows = jax.lax.with_sharding_constraint(rows, NamedSharding(_mesh(), whole))
    return jax.shard_map(
        on_one_device, mesh=_mesh(), in_specs=(whole, split), out_specs=whole, check_vma=False
    )(arrays, rows)


def each(function: Callable[..., Any], *rows: Any) -> Any:
    """Map small factorisations over rows: all at once on an accelerator, in turn on a CPU.

    There LAPACK takes them one by one anyway, and batched calls that overlap can hang JAX 0.10.
    """
    return jax.lax.platform_dependent(
        cpu=lambda: map_rows(lambda row: function(*row), rows),
        default=lambda: eqx.filter_vmap(function)(*rows),
    )


def _mesh() -> Mesh:
    return Mesh(np.array(jax.devices()), (_AXIS,))
