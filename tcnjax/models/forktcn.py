"""ForkTCN, the default model: one pass of a causal encoder trains many forecast origins."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import linen as nn
from jax.nn import relu
from jaxtyping import Array

from tcnjax.batch import Batch
from tcnjax.heads import Quantiles
from tcnjax.layers.conv import Conv
from tcnjax.layers.inputs import Covariates, Project
from tcnjax.layers.noise import Dropout
from tcnjax.layers.scaling import Scale, fit_scale
from tcnjax.layers.scaling import scale_hints as _hints
from tcnjax.models.base import OpenSize, Size, Summary, Width
from tcnjax.models.direct import Direct, ahead, cropped
from tcnjax.options import Training


class ForkTCN(Direct):
    hidden: Size = 48
    decoder: Size = 32
    embedding: Width = 8
    origins: OpenSize = None
    stride: OpenSize = None
    memory: OpenSize = None
    depth: OpenSize = None
    opts: tuple = ()

    @nn.nowrap
    def defaults(self, data: Summary) -> dict[str, Any]:
        o = dict(self.opts)
        long = [s for s in data.seasons if 2.5 * s < data.length and s < o.get("maxseason", 200)]
        memory = max(o.get("mh", 2) * data.horizon, o.get("ms", 4) * data.season, 24)
        context = max(o.get("ch", 6) * data.horizon, 8 * data.season, *(2 * s for s in long), 48)
        context = min(context, max(12, int(data.length * o.get("cl", 0.5))))
        stride = 1 if data.length < 64 else 3 if data.length < 400 else 5
        if data.season % stride == 0 and stride > 1:
            stride += 2 if stride == 3 else -2
        return {
            "head": Quantiles(),
            "context": context,
            "stride": stride,
            "memory": min(memory, context),
            "origins": 8,
        }

    @nn.nowrap
    def window(self, data: Summary) -> dict[str, int]:
        return {"origins": self.origins, "stride": self.stride}

    @nn.nowrap
    def training(self, data: Summary) -> Training:
        return Training(
            steps=800,
            batch_size=max(8, 8 * round(12000 / data.horizon / self.origins / 8)),
            learning_rate=1e-2,
            checks=3,
        )

    @nn.compact
    def outputs(self, batch: Batch) -> tuple[Array, Scale]:
        o = dict(self.opts)
        batch = cropped(batch, self.context).without_targets()
        spec = batch.spec
        C, H, O, s = spec.context, spec.horizon, spec.origins, self.stride
        B = len(batch.y)
        memory = min(self.memory, C)
        ends = C + s * np.arange(O)
        look = ends[:, None] + np.arange(-C, 0)
        y, seen = batch.y[:, look], batch.observed[:, look]
        level = batch.level[:, ends]
        scale = fit_scale(self.scaling, y[..., -memory:], seen[..., -memory:], level, batch)
        x = scale.expand().as_input(y, seen)
        w = seen.astype(jnp.float32)
        if o.get("anon", 0):
            batch = batch.but(known=batch.known[..., 1:])

        def scale_hints(a, b):
            h = _hints(a, b)
            return h[..., 1:] if o.get("anon", 0) and not spec.counts else h

        features = Covariates(self.embedding)(batch)
        state = Project(self.hidden)(
            jnp.concatenate(
                [
                    scale_hints(scale, level),
                    w[..., -memory:].mean(-1, keepdims=True),
                    w.mean(-1, keepdims=True),
                ],
                -1,
            ),
            features.static,
        )
        if o.get("ctx", 1):
            state += nn.Dense(self.hidden, use_bias=False)(x)
        if o.get("tcn", 1):
            local = max(min(memory, C // 2), 1)
            room = max((C - max(local, s)) // s, 0)
            dil = []
            while 2 * sum(dil) + 2 <= room and len(dil) < (self.depth or 4):
                dil.append(min(2 ** len(dil), room // 2 - sum(dil)))
            pe = C + s * np.arange(-2 * sum(dil), O)
            back = pe[:, None] + np.arange(-local, 0)
            own = fit_scale(
                self.scaling, batch.y[:, back], batch.observed[:, back], batch.level[:, pe], batch
            )
            patch = pe[:, None] + np.arange(-s, 0)
            parts = [
                own.expand().as_input(batch.y[:, patch], batch.observed[:, patch]),
                batch.observed[:, patch],
                scale_hints(own, batch.level[:, pe]),
                features.known[:, pe - 1],
                features.past[:, patch].reshape(B, len(pe), -1),
            ]
            if spec.drivers:
                parts.append(batch.known[:, patch, -spec.drivers :].reshape(B, len(pe), -1))
            h = Project(self.hidden)(jnp.concatenate(parts, -1), features.static)
            for d in dil:
                h = h[:, 2 * d :] + Conv(self.hidden, self.hidden, 3, d)(relu(h))
            state += h
        for _ in range(o.get("mlp", 1)):
            state += nn.Dense(self.hidden)(
                relu(
                    nn.Dense(2 * self.hidden)(
                        nn.LayerNorm(use_bias=False, use_scale=False)(state)
                        if o.get("ln", 0)
                        else state
                    )
                )
            )
        state = Dropout(o.get("drop", 0.0))(state, batch)
        cells, prior = [], None
        lead = np.arange(H)
        for m in spec.seasons:
            n = C // m
            if n < 1:
                continue
            grid, gw = x[..., -n * m :].reshape(B, O, n, m), w[..., -n * m :].reshape(B, O, n, m)
            k = min(n, o.get("lags", 2))
            ages = np.arange(n)[::-1]
            mixes = [ages == a for a in range(k)] + ([0.7**ages, np.ones(n)] if n > k else [])
            for mix in mixes:
                mix = np.asarray(mix, np.float32)[:, None]
                cells.append(
                    ((grid * mix).sum(2) / jnp.maximum((gw * mix).sum(2), 1e-6))[..., lead % m]
                )
            if o.get("dev", 1) and n > 2:
                mean = grid.sum(2, keepdims=True) / jnp.maximum(gw.sum(2, keepdims=True), 1)
                cells.append(
                    ((jnp.abs(grid - mean) * gw).sum(2) / jnp.maximum(gw.sum(2), 1))[..., lead % m]
                )
            if o.get("detr", 0) and n > 1:
                lev = (grid * gw).sum(-1, keepdims=True) / jnp.maximum(gw.sum(-1, keepdims=True), 1)
                mix = np.asarray(0.75**ages, np.float32)[:, None]
                prof = ((grid - lev) * gw * mix).sum(2) / jnp.maximum((gw * mix).sum(2), 1e-6)
                cells.append((prof + lev[:, :, -1])[..., lead % m])
                prior = cells[-1] if prior is None else prior
            cells.append(gw[:, :, -1][..., lead % m])
        known = ahead(features.known, batch)
        extra = [known]
        if spec.drivers:
            d = batch.known[..., -spec.drivers :]
            da = ahead(d, batch)
            if o.get("reg", 1):
                dp = d[:, look]
                count = jnp.maximum(w.sum(-1), 1)[..., None]
                mean = (dp * w[..., None]).sum(2) / count
                dc = (dp - mean[:, :, None]) * w[..., None]
                slope = (dc * x[..., None]).sum(2) / ((dc * dc).sum(2) + 3)
                recent = dp[:, :, -memory:].mean(2)
                extra += [slope[:, :, None] * (da - recent[:, :, None]), da - recent[:, :, None]]
            if o.get("fwd", 1):
                extra += [
                    ahead(d, batch, -1),
                    jnp.pad(da[:, :, 1:], ((0, 0), (0, 0), (0, 1), (0, 0))),
                ]
        cell = (
            jnp.concatenate([jnp.stack(cells, -1)] * bool(cells) + extra, -1)
            if cells
            else jnp.concatenate(extra, -1)
        )
        r = o.get("rank", 4)
        small = nn.initializers.normal(0.01)
        direct = nn.Dense(H * r, kernel_init=small)(relu(state)).reshape(B, O, H, r)
        cell = jnp.concatenate([cell, direct], -1)
        z = (
            nn.Dense(self.decoder, use_bias=False)(cell)
            + nn.Dense(self.decoder)(state)[:, :, None]
            + self.param("lead", nn.initializers.normal(0.1), (H, self.decoder))
        )
        z = relu(z)
        if o.get("deep", 1):
            z = z + relu(nn.Dense(self.decoder)(z))
        raw = nn.Dense(self.output.size, kernel_init=small)(z)
        shift = direct[..., 0]
        if prior is not None and o.get("detr") == 2:
            shift += prior
        if o.get("lin", 1):
            shift += nn.Dense(H, use_bias=False, kernel_init=nn.initializers.zeros)(x) * o.get(
                "linw", 0.3
            )
        if cells and o.get("gate", 1):
            shift += (
                jnp.stack(cells, -1)
                * nn.Dense(len(cells), kernel_init=nn.initializers.zeros)(state)[:, :, None]
            ).sum(-1) * 0.3
        raw = raw + shift[..., None] * (np.arange(self.output.size) == self.output.size // 2)
        scale = scale.expand()
        return self.output.parameters(raw, scale), scale
