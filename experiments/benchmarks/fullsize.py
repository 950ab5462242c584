"""Forchestra at the paper's size: its parameters, and the memory of each device. Nothing runs.

JAX_NUM_CPU_DEVICES=8 python -m experiments.fullsize
"""

import argparse
from typing import Any

import jax
import numpy as np

import tcnjax as tj
from tcnjax import core
from tcnjax.models.composition import composition
from tcnjax.runtime.mesh import make_mesh
from tcnjax.runtime.programs import Layout, StepOptions, init_program, step_program


def lowered_step(model: core.Model, devices: int, batch_size: int = 512) -> tuple[int, Any]:
    """The number of parameters, and the sharded train step lowered from shapes alone."""
    model, spec, panel = core.prepare(tj.simulated_retail(4, 300), model, horizon=28)
    first = np.zeros(batch_size, np.int32)
    batch = core.windows_at(panel, spec, first, first + 250, first.astype(np.uint32)).but(
        training=True
    )
    block = jax.tree.map(lambda x: x[None], batch)
    layout = Layout(make_mesh(composition(model).member_count, devices))
    method = StepOptions("adamw", 0.0, 1.0, "restarts", 0.01, average=False, remat=False)
    state = jax.eval_shape(init_program(layout, model, method).jitted, block, np.uint32(0), {})
    lowered = step_program(layout, model, method).jitted.lower(
        state, block, np.zeros((1, 3), np.float32), np.zeros(2, np.int32)
    )
    return sum(leaf.size for leaf in jax.tree.leaves(state.params)), lowered


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    count, step = lowered_step(tj.Forchestra.paper(), jax.local_device_count())
    memory = step.compile().memory_analysis()
    print(f"{count:,} parameters on a mesh of {dict(make_mesh(100).shape)}. On each device:")
    print(f"weights, optimiser and batch {memory.argument_size_in_bytes / 2**30:.1f} GiB")
    print(f"gradients and activations {memory.temp_size_in_bytes / 2**30:.1f} GiB")
