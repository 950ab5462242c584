"""PyTorch twins of the three networks at the papers' electricity sizes, and GluonTS's DeepAR
sampler. Runs in the peers' environment and prints the number of weights; then, for each line
of input, the seconds that one call takes.

    python -m experiments.baselines.torch_reference deeptcn cpu|cuda [compiled]

A twin computes only the positions that reach the loss, projects what is constant in time once
where its layers allow, has no bias before a batch norm, and uses the fused Adam. Its convolutions
are 2-D with the channels last, which oneDNN runs faster than Conv1d. On a GPU its products are in
TensorFloat-32, as JAX's are, and a compiled step is replayed whole as one CUDA graph.
"""

import math
import sys
from collections.abc import Callable

import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.parametrizations import weight_norm

from experiments.benchmarks.sizes import (
    BATCH,
    CONTEXT,
    COVARIATES,
    DILATIONS,
    EMBEDDING,
    HORIZON,
    IDS,
    LENGTH,
    PATHS,
    REACH,
    SAMPLED,
    median_seconds,
)

STEPS = CONTEXT + HORIZON
PARTS = {"bitcn": 2}  # of a batch, taken in turn to stay in the cache; the fastest of 1 to 16
IN_A_ROW = 16  # steps that a GPU is given before it is waited for


class DeepAR(nn.Module):
    """Time comes first, as the LSTM's kernel wants it."""

    reach = STEPS

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(IDS, EMBEDDING)
        sizes = (1 + COVARIATES + EMBEDDING, 40, 40)
        self.layers = nn.ModuleList(nn.LSTM(size, 40) for size in sizes)
        self.outs = nn.ModuleList(nn.Linear(40, 2, bias=depth == 0) for depth in range(3))

    def forward(self, y: Tensor, known: Tensor, ids: Tensor) -> Tensor:
        constant = self.embedding(ids).expand(STEPS, -1, -1)
        x = torch.cat([F.pad(y, (1, -1)).T[..., None], known.transpose(0, 1), constant], -1)
        outputs = []
        for depth, (layer, out) in enumerate(zip(self.layers, self.outs, strict=True)):
            x = layer(F.dropout(x, 0.1) if depth else x)[0]
            outputs.append(out(x))
        loc, width = sum(outputs[1:], outputs[0]).unbind(-1)
        return -torch.distributions.Normal(loc, F.softplus(width), False).log_prob(y.T).mean()


class Branch(nn.Module):
    """Gives the horizon's steps. Each layer computes only those that the later layers read."""

    def __init__(self, inputs: int, groups: int) -> None:
        super().__init__()
        self.varying, self.constant = nn.Linear(inputs, 12), nn.Linear(EMBEDDING, 12, bias=False)
        self.convs = nn.ModuleList(
            weight_norm(nn.Conv2d(12, 48, (1, 9), dilation=(1, 2**n), groups=groups))
            for n in range(5)
        )
        self.denses = nn.ModuleList(weight_norm(nn.Linear(48, 24)) for _ in range(5))

    def forward(self, x: Tensor, constant: Tensor) -> Tensor:
        x, skips = F.dropout(self.varying(x) + self.constant(constant)[:, None], 0.1), []
        for depth, (conv, dense) in enumerate(zip(self.convs, self.denses, strict=True)):
            keep = min(HORIZON + 8 * (32 - 2 ** (depth + 1)), x.shape[1])
            padded = F.pad(x, (0, 0, keep + 8 * 2**depth - x.shape[1], 0))
            y = conv(padded.transpose(1, 2)[:, :, None])[:, :, 0].transpose(1, 2)
            residual, skip = dense(F.dropout(F.gelu(y), 0.1)).chunk(2, -1)
            x = x[:, -keep:] + residual
            skips.append(skip[:, -HORIZON:])
        return sum(skips[1:], skips[0])


class BiTCN(nn.Module):
    """The forward branch is a backward one on reversed time, so it skips the context."""

    reach = min(STEPS + 8 * 31, REACH)

    def __init__(self) -> None:
        super().__init__()
        self.embedding = nn.Embedding(IDS, EMBEDDING)
        self.behind, self.ahead = Branch(1 + COVARIATES, 1), Branch(COVARIATES, 12)
        self.out = nn.Linear(24, 2)

    def forward(self, y: Tensor, known: Tensor, ids: Tensor) -> Tensor:
        constant = self.embedding(ids)
        lagged = torch.cat([F.pad(y, (1, -1))[..., None], known[:, :STEPS]], -1)
        ahead = self.ahead(known[:, CONTEXT:].flip(1), constant).flip(1)
        loc, width = self.out(torch.cat([ahead, self.behind(lagged, constant)], -1)).unbind(-1)
        scale = F.softplus(width)  # Student-t with df = 3; torch's own class waits for the GPU
        tails = 2 * torch.log1p(((y[:, CONTEXT:] - loc) / scale) ** 2 / 3)
        return (tails + scale.log()).mean() + math.log(math.pi * 3**0.5 / 2)


class DeepTCN(nn.Module):
    reach = STEPS

    def __init__(self) -> None:
        super().__init__()
        width = 1 + COVARIATES + EMBEDDING
        self.embedding = nn.Embedding(IDS, EMBEDDING)

        def conv(dilation: int) -> list[nn.Module]:
            layer = nn.Conv2d(width, width, (1, 2), dilation=(1, dilation), bias=False)
            return [layer, nn.BatchNorm2d(width)]

        def dense(inputs: int, outputs: int) -> list[nn.Module]:
            return [nn.Linear(inputs, outputs, bias=False), nn.BatchNorm1d(outputs)]

        relu = nn.ReLU(inplace=True)
        self.blocks = nn.ModuleList(nn.Sequential(*conv(d), relu, *conv(d)) for d in DILATIONS)
        self.transfer = nn.Sequential(*dense(width - 1, 64), relu, *dense(64, 2 * width))
        self.out = nn.Sequential(*dense(2 * width, 64), relu, nn.Dropout(0.2), nn.Linear(64, 2))
        self.levels = nn.Buffer(torch.tensor([0.5, 0.9]))

    def forward(self, y: Tensor, known: Tensor, ids: Tensor) -> Tensor:
        given = torch.cat([known, self.embedding(ids)[:, None].expand(-1, STEPS, -1)], -1)
        x = torch.cat([y[:, :CONTEXT, None], given[:, :CONTEXT]], -1).transpose(1, 2)[:, :, None]
        for block, dilation in zip(self.blocks, DILATIONS, strict=True):
            x = block(x).add_(x[..., 2 * dilation :]).relu_()
        ahead = self.transfer(given[:, CONTEXT:].flatten(0, 1)).unflatten(0, (-1, HORIZON))
        quantiles = self.out((x.flatten(1)[:, None] + ahead).relu_().flatten(0, 1))
        error = y[:, CONTEXT:].reshape(-1, 1) - quantiles
        return torch.maximum(self.levels * error, (self.levels - 1) * error).mean()


def training_step(name: str, device: str, compiled: bool) -> tuple[Callable[[], object], nn.Module]:
    """Gather a new batch from a table in memory; then forward, backward, clipping and Adam."""
    model = {"deepar": DeepAR, "bitcn": BiTCN, "deeptcn": DeepTCN}[name]().to(device)
    graphed, size = compiled and device == "cuda", BATCH[name]
    optimizer = torch.optim.AdamW(model.parameters(), fused=True, capturable=graphed)
    values = torch.rand(IDS, LENGTH, device=device).unfold(1, STEPS, 1)
    calendar = torch.randn(LENGTH + REACH, COVARIATES, device=device)
    calendar = calendar.unfold(0, model.reach, 1).transpose(1, 2)
    loss = torch.compile(model) if compiled else model
    parts = PARTS.get(name, 1) if device == "cpu" else 1

    def step() -> None:
        ids, starts = (torch.randint(n, (size,), device=device) for n in values.shape[:2])
        y = values[ids, starts]
        optimizer.zero_grad()
        scaled = y / (1 + y[:, :CONTEXT].mean(1, keepdim=True))
        batch = (scaled, calendar[starts].contiguous(), ids)
        for part in zip(*(array.chunk(parts) for array in batch), strict=True):
            (loss(*part) / parts).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
        optimizer.step()

    return as_graph(step) if graphed else step, model


def as_graph(call: Callable[[], object]) -> Callable[[], object]:
    """Record the kernels of ``call``, so that Python has no part in running them again."""
    graph, stream = torch.cuda.CUDAGraph(), torch.cuda.Stream()
    torch.cuda.synchronize()
    with torch.cuda.stream(stream):
        call(), call(), call()
    with torch.cuda.graph(graph, stream=stream):
        call()
    graph.recorded = call  # which holds the arrays that the kernels use
    return graph.replay


def gluonts_paths(device: str) -> tuple[Callable[[], object], nn.Module]:
    """GluonTS's own network and sampler, with one lag, as ours has."""
    from gluonts.torch.model.deepar import DeepARModel

    model = DeepARModel(
        "h", CONTEXT, HORIZON, num_feat_dynamic_real=COVARIATES, cardinality=[IDS],
        embedding_dimension=[EMBEDDING], num_layers=3, hidden_size=40, lags_seq=[1],
        num_parallel_samples=PATHS,
    ).eval().to(device)  # fmt: skip
    size = 32 if device == "cpu" else SAMPLED  # its predictor's batch; a GPU is faster with all
    shapes = model.describe_inputs(size)
    inputs = {name: torch.ones(spec.shape, dtype=spec.dtype) for name, spec in shapes.items()}

    @torch.no_grad()
    def draw() -> None:
        for _ in range(SAMPLED // size):
            model(**{name: array.to(device) for name, array in inputs.items()}).cpu()

    return draw, model


def main(what: str, device: str, compiled: str = "") -> None:
    torch.backends.cuda.matmul.allow_tf32 = torch.backends.cudnn.benchmark = True
    call, network = (
        gluonts_paths(device) if what == "paths" else training_step(what, device, bool(compiled))
    )
    count = 1 if device == "cpu" or what == "paths" else IN_A_ROW

    def finished() -> None:
        for _ in range(count):
            call()
        getattr(torch, device).synchronize()

    finished(), finished()
    print(sum(p.numel() for p in network.parameters()), flush=True)
    for _ in sys.stdin:
        print(median_seconds(finished) / count, flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
