"""Make the weights that the default model starts from, out of generated series alone.

    python -m experiments.pretraining

The same command goes on from where it stopped. Use a new --folder after changing the generator or
the views.
"""

import argparse
import multiprocessing
import os
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from experiments.pretraining.examples import make_shard
from experiments.pretraining.means import unbiased
from experiments.pretraining.train import train
from tcnjax.io.places import new_file, place_of
from tcnjax.methods.default.network import shipped_weights


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python -m experiments.pretraining", description=__doc__)
    parser.add_argument(
        "--folder",
        type=Path,
        default=Path("results/pretraining"),
        help="for the examples and the checkpoint",
    )
    parser.add_argument("--output", type=Path, default=Path("tcnjax/methods/default/weights.npz"))
    parser.add_argument("--shards", type=int, default=210, help="files of examples")
    parser.add_argument("--groups", type=int, default=256, help="of 96 windows, in each file")
    parser.add_argument("--steps", type=int, default=56_000)
    parser.add_argument(
        "--start", choices=("random", "shipped"), default="random", help="the first weights"
    )
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=os.cpu_count(), help="to generate with")
    options = parser.parse_args(arguments)
    place_of(options.output).check_file()
    options.folder.mkdir(parents=True, exist_ok=True)
    make = partial(make_shard, options.folder, options.seed, options.groups)
    if options.jobs == 1:
        files = list(map(make, range(options.shards)))
    else:
        os.environ["OPENBLAS_NUM_THREADS"] = "1"  # for the workers, each of which has a core
        with multiprocessing.get_context("spawn").Pool(options.jobs) as pool:
            files = list(pool.imap(make, range(options.shards)))
    name = f"state-{options.seed}-{options.groups}-{options.shards}-{options.steps}"
    name += f"-{options.start}.msgpack"
    start = shipped_weights() if options.start == "shipped" else None
    weights = train(files, options.steps, options.seed, options.folder / name, start)
    weights = unbiased(weights, files[0], 3 * options.groups, options.steps // 6, options.seed)
    with new_file(options.output) as draft:
        np.savez_compressed(draft, **{name: w.astype(np.float16) for name, w in weights.items()})
    print(f"Wrote {sum(w.size for w in weights.values()):,} weights to {options.output}")


if __name__ == "__main__":
    main()
