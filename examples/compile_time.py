"""
A study of compile time
=======================

This measures what unrolling DeepAR's time loop costs to compile, and writes the program that a
TPU would get. Run it with ``python examples/compile_time.py``.
"""

# %%
# Unrolling makes the program larger, and leaves its arithmetic as it was.
from pathlib import Path

import pandas as pd

import tcnjax as tj

model = tj.DeepAR(hidden=16, layers=1, context=16)
here = {
    steps: tj.profile(model, horizon=8, training=tj.Training(unroll=steps), eager=False)
    for steps in (1, 4)
}
table = pd.concat(here, names=["unroll"])[["operations", "flops", "compile_s", "step_ms"]]
table.to_csv("unrolling.csv")
print(table)

# %%
# Another platform's program is lowered and not compiled, so it needs no such device.
on_tpu = tj.profile(model, horizon=8, platform="tpu", text=True)
Path("train.jaxpr").write_text(on_tpu["jaxpr"]["train"])
Path("train.mlir").write_text(on_tpu["stablehlo"]["train"])
print(on_tpu["jaxpr"]["train"][:300])
