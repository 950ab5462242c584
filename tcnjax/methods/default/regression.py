"""The effect of the future covariates, by ridge regressions within each window."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from tcnjax.methods.default.averages import (
    Each,
    Leads,
    Steps,
    average,
    contiguous,
    delayed,
    fading,
    moving_average,
    namespace,
    recent_average,
    solved,
    sums_to_end,
)
from tcnjax.methods.default.cycles import PerLead, PerWindow, across_cycles, folded

Columns = Float[Any, "steps columns windows"]
Design = Float[Any, "windows columns steps"]  # the last column is the series
Coefficients = Float[Any, "columns windows"]
_MOST_COLUMNS = 48  # with more covariates, each is given fewer shapes


class Effect(NamedTuple):
    """What the covariates add to a series."""

    total: Float[Any, "steps #windows"]  # over the context and the horizon
    terms: PerLead  # changes from the recent effect: of the total, and where the fits disagree
    novelty: Float[Any, "leads windows"]  # how unusual the covariates are
    statistics: PerWindow


def _expanded(
    covariates: Columns, weights: Steps, wave: Steps, day: int
) -> tuple[Columns, Float[np.ndarray, "shapes covariates"]]:
    """Shapes of each standardised covariate, and the variance expected of their coefficients.

    ``wave`` is the series' seasonal shape, and ``day`` the steps in a day, or 1.
    """
    xp, steps, count = namespace(covariates), len(weights), covariates.shape[1]
    share = (weights / (weights.sum(0) + 1e-20))[:, None]
    centred = covariates - (covariates[:steps] * share).sum(0)
    spread = xp.sqrt((centred[:steps] ** 2 * share).sum(0))
    varied = spread > 1e-4 * xp.abs(covariates[:steps]).max(0) + 1e-9
    u = xp.clip(centred / (spread + 1e-9), -12, 12) * varied
    size, sums = max(day // 2, 3), sums_to_end(u)
    smooth = (sums[np.maximum(np.arange(len(u)) + 1 - size, 0)] - sums[1:]) / size
    angle = (2 * np.pi * (np.arange(len(u)) - steps) / day).astype(np.float32)[:, None, None]
    tame = xp.clip(u, -2.5, 2.5)
    shapes = [
        (0.5, u),
        (0.1, xp.sqrt(u * u + 0.1)),
        (0.05, u * wave[:, None]),
        (0.05, smooth - u),
        *((0.04, u * f(n * angle)) for n in (1, 2) for f in (np.sin, np.cos) if day > 4),
        *((0.03, xp.maximum(side * u - 1, 0)) for side in (1, -1)),
        (0.02, delayed(u, 1)),
        *[(0.02, tame * xp.roll(tame, 1, 1))] * (count > 1),  # two covariates together
    ]
    sizes, columns = zip(*shapes[: max(_MOST_COLUMNS // count, 1)], strict=True)
    # Of many covariates, most do little.
    prior = np.outer(sizes, np.ones(count)) / max(count / 2, 1) ** 1.5
    return xp.concatenate(columns, 1), prior.astype(np.float32)


def _without_trend_and_seasons(x: Columns, seen: Steps, season: int, long: int) -> Columns:
    """Of the ``long`` season, as much is removed as repeats in the last column, the series."""
    xp, seen = namespace(x), seen[:, None]
    rest = (x - moving_average(x, seen, season * -(-24 // season))) * seen
    if season > 1:
        rest, mask = folded(rest, season), folded(seen, season)
        fade = fading(len(rest), 12)
        rest = (rest - across_cycles(fade, rest) / (across_cycles(fade, mask) + 0.5)) * mask
        rest = rest.reshape(-1, *x.shape[1:])[-len(x) :]
    if long <= season:
        return rest
    cycles, mask = folded(rest, long), folded(seen, long)
    others = (cycles.sum(0) - cycles) * (mask / xp.maximum(mask.sum(0) - 1, 1))
    others = others.reshape(-1, *x.shape[1:])[-len(x) :]
    own, repeated = rest[:, -1], others[:, -1]
    share = (own * repeated).sum(0) / ((repeated**2 + 0.03 * own**2).sum(0) + 1e-9)
    return rest - xp.clip(share, 0, 0.9) * others


def _ridge(
    rows: Design, weights: Steps, prior: Float[np.ndarray, "shapes covariates"], inflation: Any
) -> tuple[Coefficients, Each]:
    """Regress the last column on the others, then again with less penalty where that paid.

    Returns the coefficients, and the share of the variance that they leave.
    """
    xp = namespace(rows)
    moments = (rows * contiguous(weights.T)[:, None]) @ rows.swapaxes(1, 2)
    gram, cross, total = moments[:, :-1, :-1], moments[:, :-1, -1], moments[:, -1, -1] + 1e-9
    count, eye = weights.sum(0) + 1, np.eye(prior.size, dtype=np.float32)
    diagonal = xp.einsum("wii->wi", gram)
    noise, usual = 0.5 * total / count, prior.ravel() * (total / (diagonal.max(1) + 1))[:, None]
    variances = usual
    for _ in range(3):
        penalty = (noise * inflation)[:, None] / (variances + 1e-12) + 1e-4 * count[:, None]
        beta = solved(gram + penalty[..., None] * eye, cross)
        left = total - 2 * (beta * cross).sum(1) + ((gram @ beta[..., None])[..., 0] * beta).sum(1)
        left, fitted = xp.maximum(left, 1e-3 * total), (diagonal / (diagonal + penalty)).sum(1)
        noise = left / xp.maximum(count - fitted, 0.2 * count)
        # A covariate that matters in one shape may well matter in its others.
        each = (beta**2).reshape(-1, *prior.shape).sum(1, keepdims=True) * (prior / prior[0])[None]
        variances = beta**2 + 0.1 * each.reshape(beta.shape) + 0.01 * usual
    return beta.T, left / total


def _fitted(rows: Design, beta: Coefficients) -> Steps:
    return (contiguous(beta.T)[:, None] @ rows[:, :-1])[:, 0].T


def _held_out(
    rows: Design, weights: Steps, prior: Float[np.ndarray, "shapes covariates"], inflation: Each
) -> tuple[Each, Each]:
    """Fit on every other block of steps, and try that on the rest.

    Returns the factor that the fits turned out to need, and the share of the variance they left.
    """
    xp, steps = namespace(rows), len(weights)
    half = np.arange(steps)[::-1, None] // int(np.clip(steps // 8, 1, 50)) % 2 == 0
    first, second = (
        _fitted(rows, _ridge(rows, weights * part, prior, inflation)[0]) for part in (half, ~half)
    )
    guess, actual = xp.where(half, second, first), rows[:, -1].T
    noise = average((actual - guess) ** 2, weights) + 1e-9
    doubt = 4 * inflation * noise
    factor = ((guess * actual * weights).sum(0) + 0.7 * doubt) / (
        (guess * guess * weights).sum(0) + doubt
    )
    return xp.clip(factor, 0, 1), noise / (average(actual**2, weights) + 1e-9)


def covariate_effect(
    x: Steps, seen: Steps, covariates: Columns, seasons: tuple[int, int], leads: Leads
) -> Effect:
    """The mean of a fit to the values and a fit to their innovations; a third is more recent."""
    xp, (steps, windows), count = namespace(x), x.shape, covariates.shape[1]
    if not count:
        none = xp.zeros((6, len(leads), windows), np.float32)
        return Effect(
            xp.zeros((len(covariates), 1), np.float32),
            none,
            none[0],
            xp.zeros((8, windows), np.float32),
        )
    seen = contiguous(xp.broadcast_to(seen, x.shape))
    weekly = seasons[1] == 7 * seasons[0]
    season = seasons[1] if weekly and steps > 3 * seasons[1] else seasons[0]
    season = season if season < 50 or seasons[1] > 1 else 1
    half_life = max(200, 5 * season)
    weights = seen * fading(steps, half_life)[:, None]
    shape = average(
        folded(x - recent_average(x, seen, half_life), seasons[0]), folded(weights, seasons[0])
    )
    wave = (shape - shape.mean(0)) / (shape.std(0) + 1e-3)
    wave = wave[(np.arange(len(covariates)) - steps) % seasons[0]]
    columns, prior = _expanded(covariates, weights, wave, seasons[0] if weekly else 1)
    both = xp.concatenate([columns[:steps], x[:, None]], 1)
    rest = _without_trend_and_seasons(both, seen, season, max(seasons))
    rows, pairs = contiguous(rest.transpose(2, 1, 0)), seen * delayed(seen, 1)

    rough = _ridge(rows, weights, prior, 3.0)[0]
    miss = rest[:, -1] - _fitted(rows, rough)
    power = recent_average(miss * miss, seen, half_life) + 1e-9
    memory = xp.clip(recent_average(miss * delayed(miss, 1), pairs, half_life) / power, 0, 0.95)
    weights = weights / xp.maximum(miss * miss / (1.5 * power), 1)
    inflation = (1 + memory) / (1 - memory)
    plain, left = _ridge(rows, weights, prior, inflation)
    recent = _ridge(rows, weights * fading(steps, half_life / 4)[:, None], prior, inflation)[0]
    innovations = rows[..., 1:] - memory[:, None, None] * rows[..., :-1]
    quick, quick_left = _ridge(innovations, (weights * pairs)[1:], prior, 1.0)
    factor, really_left = _held_out(rows, weights, prior, inflation)
    beta, straight = (plain + quick) / 2, (np.arange(prior.size) < count)[:, None]
    fits = [factor * fit for fit in (beta, plain - quick, recent - plain, beta * straight)]
    effects = xp.stack([*fits, (1 - factor) * beta]).transpose(2, 0, 1)
    effects = (contiguous(effects) @ contiguous(columns.T)).transpose(1, 2, 0)
    ahead, then = effects[:, steps - 1 + leads], effects[:, :steps]
    changes = (
        ahead - (fading(steps, 8) @ (then * seen) / (fading(steps, 8) @ seen + 1e-20))[:, None]
    )
    last_cycle = effects[0][np.maximum(steps - seasons[0] + (leads - 1) % seasons[0], 0)]
    varied = (xp.abs(columns[:steps, :count]).max(0) > 0).sum(0).astype(np.float32)
    statistics = [
        *(xp.log(share + 0.01) for share in (left, quick_left, really_left)),
        xp.log1p((1 - xp.minimum(left, 1)) / (left + 0.01) * weights.sum(0) / inflation) / 2,
        2 * factor,
        memory,
        xp.log1p(varied),
        xp.log1p(recent_average(xp.abs(then[0]), seen, half_life) / xp.sqrt(power + 1e-6)),
    ]
    return Effect(
        effects[0],
        xp.concatenate([changes, (ahead[0] - last_cycle)[None]]),
        xp.log1p(xp.abs(columns[steps - 1 + leads, :count]).max(1)),
        xp.stack(statistics) * (varied > 0),
    )
