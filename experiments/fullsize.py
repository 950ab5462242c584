"""Forchestra at the paper's size: its weights, and the memory of each device. It needs no data.

    JAX_NUM_CPU_DEVICES=8 python -m experiments.fullsize

A paper script's --plan does the same for each of its fits.
"""

import argparse

import tcnjax as tj
from experiments.datasets.protocols import Data
from experiments.harness.planning import Planner, device_gib
from experiments.harness.sizes import parameters


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    sales = tj.simulated_retail(4, 400, new_items=0)[["unique_id", "ds", "y"]]
    data, model = Data("simulated", sales, season=7, horizon=28), tj.Forchestra.paper()
    planner = Planner(device_gib())
    planner.note(data, model, tj.Training(batch_size=512), seeds=1, vmap=False)
    print(f"{parameters(data, model):,} parameters. On each device:")
    print(planner.table()[["stage", "mesh", "GiB"]].to_string(index=False))


if __name__ == "__main__":
    main()
