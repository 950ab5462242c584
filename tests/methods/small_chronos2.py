"""A tiny Chronos-2 with random weights in the published files, and its forecast by plain loops."""

import functools
import json
import tempfile
from pathlib import Path

import numpy as np
from safetensors.numpy import load_file, save_file

WIDTH, HIDDEN, LAYERS, HEADS, SIZE, PATCH, LONGEST, REACH = 12, 40, 2, 2, 6, 4, 96, 12
LEVELS = [0.01, 0.1, 0.3, 0.5, 0.7, 0.9, 0.99]
CONFIG = {
    "chronos_config": {
        "context_length": LONGEST, "input_patch_size": PATCH, "input_patch_stride": PATCH,
        "output_patch_size": PATCH, "max_output_patches": REACH // PATCH, "quantiles": LEVELS,
        "time_encoding_scale": 50, "use_arcsinh": True, "use_reg_token": True,
    },
    "d_model": WIDTH, "d_ff": HIDDEN, "num_layers": LAYERS, "num_heads": HEADS, "d_kv": SIZE,
    "dense_act_fn": "relu", "layer_norm_epsilon": 1e-6, "rope_theta": 100.0,
}  # fmt: skip


def write(folder, seed=0):
    """Its quantiles lie near those of a normal distribution with the context's moments."""
    shapes = {"shared.weight": (2, WIDTH), "encoder.final_layer_norm.weight": (WIDTH,)}
    for end, inputs, outputs in (("input", 3 * PATCH, WIDTH), ("output", WIDTH, 7 * PATCH)):
        layers = {"hidden": (HIDDEN, inputs), "output": (outputs, HIDDEN)}
        for layer, shape in (layers | {"residual": (outputs, inputs)}).items():
            name = f"{end}_patch_embedding.{layer}_layer"
            shapes |= {f"{name}.weight": shape, f"{name}.bias": shape[:1]}
    for name in (f"encoder.block.{n}.layer" for n in range(LAYERS)):
        shapes |= {f"{name}.{part}.layer_norm.weight": (WIDTH,) for part in range(3)}
        shapes[f"{name}.2.mlp.wi.weight"] = (HIDDEN, WIDTH)
        shapes[f"{name}.2.mlp.wo.weight"] = (WIDTH, HIDDEN)
        for part, role in np.ndindex(2, 4):
            shape = (WIDTH, HEADS * SIZE)[:: 1 if role == 3 else -1]
            shapes[f"{name}.{part}.self_attention.{'qkvo'[role]}.weight"] = shape
    rng, arrays = np.random.default_rng(seed), {}
    for name, shape in shapes.items():
        size = 0.1 if name.startswith("output") else 1
        arrays[name] = rng.normal("norm" in name, size * shape[-1] ** -0.5, shape)
    for name in ("1.self_attention.q", "2.mlp.wi"):  # some are dead, as in the published weights
        arrays[f"encoder.block.0.layer.{name}.weight"][::3] *= 1e-7
    arrays["output_patch_embedding.output_layer.bias"] = np.linspace(-1.5, 1.5, 7).repeat(PATCH)
    folder.mkdir(exist_ok=True)
    save_file({name: np.float32(x) for name, x in arrays.items()}, folder / "model.safetensors")
    (folder / "config.json").write_text(json.dumps(CONFIG))
    return folder


@functools.cache
def _kept():
    return tempfile.TemporaryDirectory()


@functools.cache
def folder():
    return write(Path(_kept().name))


def by_loops(lanes, horizon):
    """The quantiles of each lane of one group. A lane is its context, and its horizon or None."""
    w = load_file(folder() / "model.safetensors")
    before, after = max(-(-len(past) // PATCH) for past, _ in lanes), -(-horizon // PATCH)

    def block(x, name):
        def linear(layer, x):
            return w[f"{name}.{layer}_layer.weight"] @ x + w[f"{name}.{layer}_layer.bias"]

        return linear("output", np.maximum(linear("hidden", x), 0)) + linear("residual", x)

    def norm(x, name):
        return w[f"{name}layer_norm.weight"] * x / np.sqrt(np.mean(x**2) + 1e-6)

    def attend(x, name, others, turned):
        def head(role, cell):
            z = w[f"{name}self_attention.{role}.weight"] @ norm(x[cell], name)
            real, imaginary = z.reshape(HEADS, 2, -1).swapaxes(0, 1)
            turn = cell[1] * 100.0 ** (-2 * np.arange(SIZE // 2) / SIZE) * turned * (role != "v")
            z = (real + 1j * imaginary) * np.exp(1j * turn)
            return np.hstack([z.real, z.imag])

        q, k, v = ({cell: head(role, cell) for cell in x} for role in "qkv")
        for cell in x:
            weights = {
                other: np.exp((q[cell] * k[other]).sum(1))[:, None] for other in others(cell)
            }
            mean = sum(weights[other] * v[other] for other in weights) / sum(weights.values())
            x[cell] = x[cell] + w[f"{name}self_attention.o.weight"] @ mean.ravel()

    x, moments = {}, [(np.nanmean(past), np.nanstd(past)) for past, _ in lanes]
    for lane, (past, future) in enumerate(lanes):
        values = np.full((before + after) * PATCH, np.nan)
        values[before * PATCH - len(past) : before * PATCH] = past
        values[before * PATCH :][:horizon] = np.nan if future is None else future
        values = np.arcsinh((values - moments[lane][0]) / moments[lane][1])
        x[lane, before] = w["shared.weight"][1]
        for n, patch in enumerate(values.reshape(-1, PATCH)):
            if n >= before or not np.isnan(patch).all():
                time = (np.arange(PATCH) + (n - before) * PATCH) / 50
                features = np.hstack([time, np.nan_to_num(patch), ~np.isnan(patch)])
                x[lane, n + (n >= before)] = block(features, "input_patch_embedding")
    for name in (f"encoder.block.{n}.layer" for n in range(LAYERS)):
        attend(x, f"{name}.0.", lambda cell: [c for c in x if c[0] == cell[0]], True)
        attend(x, f"{name}.1.", lambda cell: [c for c in x if c[1] == cell[1]], False)
        for cell in x:
            hidden = np.maximum(w[f"{name}.2.mlp.wi.weight"] @ norm(x[cell], f"{name}.2."), 0)
            x[cell] = x[cell] + w[f"{name}.2.mlp.wo.weight"] @ hidden
    found = []
    for lane, (mean, deviation) in enumerate(moments):
        ends = (norm(x[lane, before + 1 + n], "encoder.final_") for n in range(after))
        scaled = np.hstack([block(z, "output_patch_embedding").reshape(7, PATCH) for z in ends])
        found.append(np.sort(mean + deviation * np.sinh(scaled.T[:horizon])))
    return np.array(found)
