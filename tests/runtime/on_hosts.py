"""Run by test_scaling.py, as one of two processes on the loopback address."""

import sys
from pathlib import Path

import jax

folder, address, index = Path(sys.argv[1]), sys.argv[2], int(sys.argv[3])
jax.distributed.initialize(
    address,
    2,
    index,
    coordinator_bind_address=address,
    heartbeat_timeout_seconds=20,
    shutdown_timeout_seconds=20,
)

from tcnjax.io.places import Remote  # noqa: E402
from tests.cases import forecaster, plan, sales, tiny  # noqa: E402

root, name, fetched, local_copy = folder, "pretrained", [], Remote.local_copy
if sys.argv[4:]:  # an object store, which is all that the hosts share
    root, name = sys.argv[4], "ensemble"
    Remote.local_copy = lambda at, only=None: (
        fetched.extend(only or [at.name]) or local_copy(at, only)
    )
model = forecaster(tiny(name), steps=60, checkpoint_dir=f"{root}/fit", checkpoint_every=5)
model.fit(f"{root}/table").save(f"{root}/model")
model.predict(future=plan(sales())).to_frame().to_parquet(folder / f"forecast-{index}.parquet")
print(*(name.partition("/")[0] for name in fetched))
