"""Training examples: the views of generated windows, and the values that followed."""

from pathlib import Path

import numpy as np

from experiments.pretraining.parts import DAY, MONTH, Frequency
from experiments.pretraining.series import Generator
from tcnjax.io.places import new_file
from tcnjax.methods.default.dates import steps_in_week
from tcnjax.methods.default.forecasting import describe_in_parts
from tcnjax.methods.default.views import FARTHEST, NEAR, Views, useful_context

# In float16: the first six fields of `Views`, the targets, and the same as demands.
Examples = list[np.ndarray]

# Seasons, steps in a year, the longest usual horizon; and how often the frequency is drawn.
FREQUENCIES = {
    Frequency((), 1, 10): 8,
    Frequency((2,), 2, 8): 0.3,
    Frequency((4,), 4, 12): 9,
    Frequency((12,), 12, 24): 20,
    Frequency((26,), 26, 26): 0.5,
    Frequency((52,), 365.25 / 7, 52): 13,
    Frequency((5, 260), 261, 40): 2.5,
    Frequency((7, 364), 365.25, 60): 19,
    Frequency((7,), 365.25, 60): 1,
    Frequency((), 365.25, 60): 2,
    Frequency((6, 42), 2191, 60): 0.5,
    Frequency((24, 168), 8766, 168): 15,
    Frequency((24,), 8766, 72): 1,
    Frequency((), 8766, 60): 1,
    Frequency((48, 336), 17_532, 168): 2,
    Frequency((96, 672), 35_064, 192): 2.5,
    Frequency((144,), 52_596, 144): 0.3,
    Frequency((144, 1008), 52_596, 144): 0.5,
    Frequency((288, 2016), 105_192, 144): 2,
    Frequency((60, 1440), 525_960, 120): 0.6,
    Frequency((6, 360), 3_155_760, 120): 0.8,
}
_SERIES, _WINDOWS_EACH, _LEADS = 32, 3, 10


def draw_group(rng: np.random.Generator) -> Examples:
    """Windows that share a frequency, a context and their leads, so that they are one batch."""
    shares = np.array(list(FREQUENCIES.values()))
    frequency = list(FREQUENCIES)[rng.choice(len(shares), p=shares / shares.sum())]
    year = frequency.year
    longest = 64 if year == 1 else useful_context(frequency.seasons, frequency.horizon)
    shortest = 14 if year < 5 else min(longest / 9, 60) if year < 400 else longest / 6
    context = int(min(np.exp(rng.uniform(np.log(shortest), np.log(1.8 * longest))), longest))
    horizon = min(frequency.horizon * (4 if rng.random() < 0.1 else 1), max(context, 8))
    if (week := steps_in_week(frequency.seasons)) in (42, 168, 336) and rng.random() < 0.14:
        horizon = int(week * 30 ** rng.random()) + 1  # far ahead, where earlier years matter
        context = int(min(rng.uniform(0.2, 2.6) * year, useful_context(frequency.seasons, horizon)))
    leads = np.sort(1 + (horizon * rng.random(_LEADS) ** 1.5).astype(int))
    counts = rng.random() < (0.28 if 5 < year < 400 else 0.08)
    covariates = int(rng.choice([1, 1, 2, 2, 3] if context > 600 else [1, 1, 2, 2, 3, 4, 6, 10]))
    covariates *= rng.random() < (0.3 if 50 < year < 20_000 else 0.08)

    length, apart = context + leads[-1], max(min(context, NEAR) // 5, leads[-1] // 2, 3)
    generator = Generator(rng, frequency, length + apart * (_WINDOWS_EACH - 1))
    if rng.random() < 0.7:  # a lead near the turn of a month, often of February
        months = rng.integers(30) * 12 + rng.integers(2) * rng.integers(12)
        days = rng.choice([-3, -2, -2, -1, -1, -1, 0])
        date = np.datetime64("2000-03") + months * MONTH + days * DAY
        generator.dates += date - generator.dates[context - 1 + rng.choice(leads)]
    series = [generator.draw(counts=counts, covariates=covariates) for _ in range(_SERIES)]
    starts = range(0, apart * _WINDOWS_EACH, apart)
    cuts = [(one, slice(start, start + length)) for one in series for start in starts]
    y = np.float32([generator.disturbed(one.y[cut], context, one.family) for one, cut in cuts])
    known = np.float32([one.known[cut] for one, cut in cuts])
    seen = np.array([_observed(generator, context, length) for _ in y])
    today = np.int32([generator.dates[cut][context - 1].astype(int) for _, cut in cuts])
    parts = describe_in_parts(y[:, :context], seen, known, frequency.seasons, leads, counts, today)
    views = Views(*map(np.concatenate, zip(*parts, strict=True)))
    later = y[:, context - 1 + leads] + counts * (rng.random((len(y), _LEADS), np.float32) - 0.5)
    with np.errstate(over="ignore"):  # after a context of zeros
        target = np.clip((later - views.base) / views.unit, -FARTHEST, FARTHEST)
        # Zeros say nothing of a demand's size, so after them a demand counts as one.
        most = np.where((seen & (y[:, :context] != 0)).any(1, keepdims=True), FARTHEST, 1)
        demand = np.clip(y[:, context - 1 + leads] / views.demand, 0, most)
    return [array.astype(np.float16) for array in (*views[:6], target, demand)]


def _observed(generator: Generator, context: int, steps: int) -> np.ndarray:
    """Some series begin late, down to a single value. Some have gaps, also at their end, and some
    are recorded only in their season."""
    young = generator.chance(0.15)
    length = generator.size(1, context) if young else context * generator.between(0.6, 1.4)
    seen = np.arange(context)[::-1] < length
    if generator.chance(0.12):
        gaps = generator.spells(generator.size(0.3, context / 8), generator.size(0.01, 0.3))
        seen &= gaps[:context] == 0
    if generator.chance(0.03):
        seen[-int(generator.size(1, min(context, NEAR) / 2)) :] = False
    if 5 < generator.frequency.year < min(context / 2, 400) and generator.chance(0.04):
        seen &= generator.in_season(context, steps)[:context] > 0.3
    seen[-1] |= not seen[-NEAR:].any()
    return seen


def make_shard(folder: Path, seed: int, groups: int, number: int) -> Path:
    """Write one file of examples, unless it is there already. A window is one record of it."""
    path = folder / f"examples-{seed}-{groups}-{number}.npy"
    if not path.exists():
        rng = np.random.default_rng([seed, number])
        arrays = [
            np.concatenate(part)
            for part in zip(*(draw_group(rng) for _ in range(groups)), strict=True)
        ]
        finite = np.all([np.isfinite(a).reshape(len(a), -1).all(1) for a in arrays], 0)
        fields = [("", array.dtype, array.shape[1:]) for array in arrays]
        with new_file(path) as draft:
            np.save(draft, np.rec.fromarrays(arrays, np.dtype(fields))[finite])
    return path
