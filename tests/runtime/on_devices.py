"""Run by test_scaling.py, in a process with eight virtual devices."""

import sys
from pathlib import Path
from unittest.mock import patch

import numpy as np

from tests.cases import fit, quantiles, tiny

folder, results = Path(sys.argv[1]), {}
# A batch of 18 does not divide by 4. Two members on four devices make a mesh of 2 by 2.
for name in ("deeptcn", "forchestra", "ensemble", "pretrained"):
    for devices in (2, 4) if name == "deeptcn" else (4,):
        saving = {"checkpoint_dir": folder / name} if devices == 4 else {}
        model = fit(
            tiny(name), devices=devices, steps=10, batch_size=18, learning_rate=1e-3, **saving
        )
        results[f"{name} {devices}"] = quantiles(model)
    model.save(folder / f"{name}-saved")
with patch("tcnjax.methods.default.adaptation.pays_on_mesh", lambda _: True):
    results["prior on the mesh"] = quantiles(model)
np.savez(folder / "results.npz", **results)
