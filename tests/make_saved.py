"""Write the models that later versions must still open: ``python -m tests.make_saved``.

Run it once for each new format. The folders of released formats are never rewritten.
"""

import os
import shutil
from pathlib import Path

import pandas as pd

import tcnjax as tj
from tcnjax.storage.migrate import FORMAT
from tests.cases import TINY, fit, plan, sales, tiny
from tests.methods import small_chronos2

SAVED = Path(__file__).parent / "saved"
CHECKPOINTED = {"steps": 20, "checkpoint_every": 10}
THIRD = SAVED / "third-default"
SHOP = {
    "horizon": 7,
    "future": ["price", "open"],
    "static": ["brand"],
    "available": "available",
    "preparation": tj.Preparation(country="US"),
}
BRIEF = {"steps": 20, "batch_size": 16}


def frozen_table():
    return pd.read_csv(SAVED / "table.csv", parse_dates=["ds"])


def save_default(folder):
    """With shared effects. Its values are not counts, so no change is rounded away."""
    table = pd.read_parquet(THIRD / "table.parquet").eval("y = y * 1.01")
    model = tj.Forecaster(tiny("pretrained", context=None), training=tj.Training(**BRIEF), **SHOP)
    model.fit(table).save(folder / "model")
    expected = model.predict().to_frame().select_dtypes("float")
    expected.to_csv(folder / "expected.csv", index=False, float_format="%.6g")
    (folder / "model" / ".lock").unlink(missing_ok=True)


def main():
    folder, frames = SAVED / f"format-{FORMAT}", []
    folder.mkdir(parents=True)
    if not (SAVED / "table.csv").exists():
        sales(series=2, days=40).round({"y": 2}).to_csv(SAVED / "table.csv", index=False)
    for name in [
        *TINY,
        "pretrained",
        "combination",
        "unlike",
        "hierarchy",
        "updated",
        "best",
        "checkpoint",
    ]:
        if name == "checkpoint":
            model = fit(tiny("mlp"), frozen_table(), checkpoint_dir=folder / name, **CHECKPOINTED)
            shutil.rmtree(max((folder / name).glob("0*")))  # leave the one from half way
        elif name == "hierarchy":
            model = fit(tiny("mlp"), frozen_table(), {"hierarchy": [["brand"]]})
            model.save(folder / name)
        elif name == "best":
            os.environ["TCNJAX_CHRONOS2"] = str(small_chronos2.folder())
            model = fit(
                tj.Best([tiny("mlp"), tj.Chronos2(weights="made-up/small")]), frozen_table()
            )
            model.save(folder / name)
        elif name == "updated":
            model = fit(tiny("mlp"), frozen_table().groupby("unique_id").head(-3))
            model = model.update(frozen_table())
            model.save(folder / name)
        else:
            model = fit(
                tiny(name),
                frozen_table(),
                {"future": None, "static": None} if name == "nbeats" else {},
            )
            model.save(folder / name)
        frames.append(model.predict(future=plan(frozen_table())).to_frame().assign(model=name))
    save_default(SAVED / "fourth-default")
    for lock in folder.rglob(".lock"):
        lock.unlink()
    pd.concat(frames).to_csv(folder / "expected.csv", index=False, float_format="%.6g")


if __name__ == "__main__":
    main()
