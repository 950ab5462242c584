"""Our Chronos-2 beside its authors' package: the same generated inputs, once compiled.

    python -m experiments.chronos2 --peers .venv-peers/bin/python
    python -m experiments.chronos2 --peers .venv-peers/bin/python \
        --answers tests/methods/chronos2_answers.npz

The second command stores that package's quantiles, which a test holds ours to.
"""

import argparse
import pickle
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from experiments.benchmarks.recording import add_record_option, record

LEVELS = [0.01, 0.1, 0.5, 0.9, 0.99]
_REVISION, _CONTEXT = "915ec4364a8c2ad819c5cbfaf17fb092943969b0", 2048
Run = Callable[[], np.ndarray]


class Case(NamedTuple):
    series: int
    shortest: int
    longest: int
    horizon: int
    covariates: bool = False
    grouped: bool = False


CHECKED = {
    "gaps": Case(4, 9, 200, 20),
    "covariates": Case(4, 60, 200, 20, covariates=True),
    "a group": Case(4, 60, 200, 20, grouped=True),
    "a group with covariates": Case(3, 60, 100, 20, True, True),
    "a long horizon": Case(1, 2500, 2500, 300),
}
TIMED = {
    "long series": Case(24, 2048, 2048, 48),
    "short series of unlike lengths": Case(400, 40, 130, 18),
    "three covariates": Case(24, 500, 500, 28, covariates=True),
    "one group": Case(32, 1000, 1000, 28, grouped=True),
}


def table_of(name: str) -> tuple[Case, pd.DataFrame]:
    """Seasonal series with gaps, which end in a horizon of empty targets."""
    case, rng, frames = (CHECKED | TIMED)[name], np.random.default_rng(0), []
    for n, length in enumerate(np.linspace(case.longest, case.shortest, case.series).astype(int)):
        step = np.arange(-length, case.horizon)
        offer, heat = rng.random(len(step)) < 0.2, rng.normal(size=len(step))
        kind = rng.integers(0, 3, len(step))
        y = (n + 1) * (10 + 3 * np.sin(step * 0.9 + n) + 5 * offer + kind + heat)
        y[(step >= 0) | (step + length // 2 < 0) & (step + 3 * length // 4 >= 0)] = np.nan
        columns = {"y": y, "offer": 1.0 * offer, "heat": heat, "kind": np.array([*"abc"])[kind]}
        frames.append(pd.DataFrame({"unique_id": f"s{n:03}", "ds": step + case.longest, **columns}))
    return case, pd.concat(frames, ignore_index=True)


def error(name: str, found: np.ndarray, expected: np.ndarray) -> float:
    """The largest difference, in standard deviations of its series."""
    scale = table_of(name)[1].groupby("unique_id")["y"].std().to_numpy()
    return float((np.abs(found - expected).max((1, 2)) / scale).max())


def ours(name: str, precision: str) -> Run:
    """A whole ``predict``, from the stored history to a frame."""
    import tcnjax as tj

    case, table = table_of(name)
    roles: dict[str, Any] = {"past": "heat", "future": ["offer", "kind"]} if case.covariates else {}
    model = tj.Forecaster(
        tj.Chronos2(groups=case.grouped, context=_CONTEXT),
        horizon=case.horizon,
        training=tj.Training(validation=0, precision=precision),
        preparation=tj.Preparation(screen=False),
        allow_negative=True,
        **roles,
    ).fit(table if case.covariates else table[["unique_id", "ds", "y"]])

    def run() -> np.ndarray:
        frame = model.predict().to_frame(LEVELS).filter(like="q0")
        return frame.to_numpy().reshape(case.series, case.horizon, -1)

    return run


def theirs(name: str, precision: str) -> Run:
    """From arrays that are made ready beforehand."""
    from chronos import Chronos2Pipeline

    pipeline = Chronos2Pipeline.from_pretrained(
        "amazon/chronos-2", revision=_REVISION, device_map="cpu", dtype=precision
    )
    (case, table), inputs = table_of(name), []
    for _, rows in table.groupby("unique_id"):
        past, ahead = rows[: -case.horizon], rows[-case.horizon :]
        inputs.append({"target": past["y"].to_numpy("f")})
        if case.covariates:
            inputs[-1]["past_covariates"] = {"heat": past["heat"].to_numpy("f")}
            for key, part in (("past_covariates", past), ("future_covariates", ahead)):
                known = {"offer": part["offer"].to_numpy("f"), "kind": part["kind"].to_numpy(str)}
                inputs[-1][key] = inputs[-1].get(key, {}) | known

    def run() -> np.ndarray:
        options = {"cross_learning": case.grouped, "context_length": _CONTEXT}
        found, _ = pipeline.predict_quantiles(inputs, case.horizon, LEVELS, **options)
        return np.concatenate([each.float().numpy() for each in found])

    return run


def _measure(who: str, name: str, precision: str, rounds: str, output: str) -> None:
    run, times = {"ours": ours, "theirs": theirs}[who](name, precision), []
    for _ in range(1 + int(rounds)):
        began, found = time.perf_counter(), run()
        times.append(time.perf_counter() - began)
    Path(output).write_bytes(pickle.dumps((found.tolist(), float(np.median(times[1:] or times)))))


def _in_a_process(python: str, *arguments: object) -> tuple[np.ndarray, float]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, "result")
        command = [python, "-m", "experiments.chronos2", "--measure", *arguments, output]
        subprocess.run(list(map(str, command)), check=True, stderr=subprocess.DEVNULL)
        found, seconds = pickle.loads(output.read_bytes())
    return np.float32(found), seconds


def _matmul_seconds(name: str) -> float:
    """What the layers' products would take at the rate of one large product, without padding."""
    import tcnjax as tj
    from tcnjax.methods.chronos2.budget import product_rate
    from tcnjax.methods.chronos2.inputs import Shape
    from tcnjax.runtime.mesh import make_mesh

    (case, table), borrowed = table_of(name), tj.Chronos2().borrowed
    sizes = borrowed.sizes
    steps = table.groupby("unique_id").size().to_numpy() - case.horizon
    tokens = Shape.of(sizes, _CONTEXT, case.horizon).tokens(steps).sum() * (1 + 3 * case.covariates)
    unused = "alone" if case.covariates or case.grouped else "group"
    layers = [borrowed("float32")[f"layer_{number}"] for number in range(sizes.layers - 1)]
    parts = (own for layer in layers for name, own in layer.items() if not name.startswith(unused))
    flops = 2 * tokens * sum(own["kernel"].size for own in parts if "kernel" in own)
    return flops / product_rate(make_mesh(), "float32")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--peers", help="a Python that has the peers group")
    parser.add_argument("--answers", type=Path, help="store the authors' quantiles here")
    parser.add_argument("--precisions", nargs="+", default=["float32", "bfloat16"])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--measure", nargs=5, help=argparse.SUPPRESS)
    add_record_option(parser)
    options, rows = parser.parse_args(), []
    if options.measure:
        return _measure(*options.measure)
    if not options.peers:
        parser.error("--peers is needed.")
    if options.answers:
        each = {n: _in_a_process(options.peers, "theirs", n, "float32", 0)[0] for n in CHECKED}
        return np.savez_compressed(options.answers, **each)
    for name in TIMED:
        for precision in options.precisions:
            settings = (name, precision, options.rounds)
            found, seconds = _in_a_process(sys.executable, "ours", *settings)
            expected, theirs = _in_a_process(options.peers, "theirs", *settings)
            figures = {"ours": seconds, "theirs": theirs, "error": error(name, found, expected)}
            share = _matmul_seconds(name) / seconds
            rows.append({"case": name, "precision": precision, **figures, "share": share})
            print(rows[-1], file=sys.stderr, flush=True)
    table = pd.DataFrame(rows).set_index("case")
    record(options.record, table)
    print(table.assign(speed=table["theirs"] / table["ours"]).to_string())


if __name__ == "__main__":
    main()
