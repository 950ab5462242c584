"""Whole random series: a family's course as values or counts, with covariates and interruptions."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from experiments.pretraining.families import Families
from experiments.pretraining.parts import Series
from tcnjax.methods.default.views import NEAR

_SMOOTH = ("economic", "market", "cumulative")  # families that are rarely small counts
_BUSINESS = ("demand", "steady", "load", "machine")  # families that return to a level
# Rates go on far below any that matters. At the range's edge the prior would learn to raise them.
_RAREST = 0.001


class Drawn(NamedTuple):
    y: Series
    known: Float[np.ndarray, "steps covariates"]
    family: str


class Generator(Families):
    """Draws series at one frequency."""

    def draw(self, *, counts: bool, covariates: int) -> Drawn:
        """One series, and so many future covariates."""
        shares = self.families()
        chosen = np.searchsorted(
            np.cumsum(list(shares.values())), self.between(0, sum(shares.values()))
        )
        family = list(shares)[chosen]
        family = "demand" if counts and family in _SMOOTH and self.chance(0.8) else family
        sparse = self.chance((0.45 if counts else 0.05) * (5 < self.frequency.year < 400))
        family = ("steady" if self.chance(0.65) else "demand") if sparse else family
        self.days_off: Series | None = None
        x, noise = getattr(self, family)()
        if family not in ("sun", "steady") and self.chance(0.12):  # it used to be another series
            change = self.between(0.2, 0.9) * self.steps
            old, now = getattr(self, family)()[0], slice(int(change) - 2, int(change) + 12)
            share = (1 - np.tanh((self.time - change) / self.size(0.5, self.steps / 5))) / 2
            x = x + share * self.between(0.3, 1) * (old - x - (old - x)[now].mean())
            self.days_off = None
        if family in _BUSINESS and self.frequency.day == 1 and self.chance(0.25):
            lift = self.size(0.5, 5) if self.chance(0.35) else noise * self.size(0.5, 4)
            x = x + lift * self.sign(0.85) * self.month_days()
        if family != "market" and self.frequency.day > 1 and self.steps > NEAR + 1000:
            x = x + (x > -9) * self.chance(0.75) * self.size(0.03, 0.8) * self.yearly_swing()
        known = np.zeros((self.steps, 0))
        if covariates:
            known, effect = self.covariates(covariates, min(noise, 0.25))
            if self.chance(0.25):  # someone else's forecast of a part of the series
                known[:, -1] = x + noise * self.size(0.3, 4) * self.wander(self.size(0.5, 50))
            elif self.days_off is not None and self.chance(0.5):
                known[:, -1] = self.days_off
            x = x + effect
        if family == "sun":
            y = np.exp(np.minimum(x, 7)) * (x > -9)
            return Drawn(self._counted(y * self.size(1, 100)) if counts else y, known, family)
        x = np.clip(x - x[-self.steps // 3 :].mean(), -14, 7)
        y, link = np.exp(x), self.rng.random()
        if sparse:
            return Drawn(self._sparse(y / y.mean(), counts), known, family)
        if family in ("road", "cumulative"):
            if not counts:
                return Drawn(y, known, family)
        elif link > 0.7 and family == "economic":  # the larger it is, the slower it grows
            power = self.between(0.3, 1)
            y = np.logaddexp(0, power * (x - x[: self.steps // 3].mean()) * 2 + 1) ** (1 / power)
        elif link < 0.3:  # the parts add up, and may be cut off at zero
            y = np.maximum(x + self.size(1, 5) * max(x.std(), 0.2) - x.min() * self.chance(0.8), 0)
            if family == "load" and self.chance(0.25):
                y = np.maximum(x - np.quantile(x, self.between(0.2, 0.6)), 0)
        elif link < 0.37 and not counts:
            y = x + x.std() * self.between(-1, 3)
        elif link < 0.44:  # there is a ceiling
            y = 1 / (1 + np.exp(-x * self.size(1, 4) - self.between(-1, 3)))
        elif link < 0.52 and family == "load":  # prices: flat when it is quiet, steep at the peak
            u = (x - np.median(x)) / x.std()
            y = (
                self.size(1.5, 8)
                + u
                + np.exp(np.minimum(self.between(0.8, 2) * (u - self.between(0, 1.5)), 6))
            )
            y = np.maximum(y, 0) if counts else y
        if counts or (y.min() >= 0 and self.chance(0.15)):
            mean = self.size(_RAREST * 4, 100) if counts else self.size(3, 3000)
            y = self._counted(y / (y[-self.steps // 3 :].mean() + 1e-9) * mean)
        elif self.chance(0.02):  # a small swing on a large level, or none at all
            y = y * self.chance(0.8) + (y.std() + 1e-3) * self.size(30, 30_000)
        y = self._interrupted(y, family)
        if not counts and self.chance(0.07):  # a balance, a temperature, a cost
            y = -y if self.chance(0.25) else y - y.mean() - y.std() * self.size(0.1, 100)
        return Drawn(y, known, family)

    def disturbed(self, y: Series, origin: int, family: str) -> Series:
        """A window in which, now and then, the level has just jumped or dropped.

        That mostly passes in a step or two. Once it has lasted a week, it mostly stays, though a
        closure may end after weeks. Other windows are of an item that has a season.
        """
        if family not in _BUSINESS:
            return y
        year = self.frequency.year
        if 5 < year < origin * 1.1 and self.chance(0.07 if year > 20 else 0.02):
            return self._scaled(y, self.in_season(origin, len(y)))
        if not self.chance(0.5 if family == "steady" else 0.06):
            return y
        age = min(int(self.size(1, 30)), origin - 1)
        factor = 0 if self.chance(0.25) else self.size(1.3, 6) ** self.sign()
        if self.chance(0.1):  # to another order of size, perhaps months ago
            age = min(int(self.size(1, 200)), origin - 1)
            factor = self.size(6, 1000) ** self.sign(0.3)
        chances = [0.5, 0.13, 0.04, 0.33] if factor else [0.38, 0.17, 0.17, 0.28]
        lasts = self.rng.choice([1, self.size(2, 5), self.size(5, 30), len(y)], p=chances)
        since = np.arange(len(y)) - (origin - age)
        if (y % 1 == 0).all() and (y[:origin] == 0).mean() >= 0.3:  # it would not show
            return y
        return self._scaled(y, np.where((since >= 0) & (since < int(lasts)), factor, 1))

    def in_season(self, origin: int, steps: int) -> Series:
        """About 1 in a part of each year, and little or nothing in the rest. The season often
        begins or ends soon after the origin, and its dates and its size vary from year to year."""
        year, time = self.frequency.year, np.arange(steps)
        length = max(self.size(0.04, 0.8) * year, 1)
        edge = origin + self.between(-0.3, 1) * (steps - origin if self.chance(0.6) else year)
        starts = edge - length * self.chance(0.35) + year * np.arange(-steps // year - 1, 6)
        vague, ramp = self.size(0.0005, 0.04) * year, self.size(0.0005, 0.05) * year
        sizes = np.exp(self.size(0.02, 0.4) * self.normal(len(starts)).cumsum() / 1.5)
        sizes *= starts < (self.between(0.5, 1.1) * steps if self.chance(0.1) else np.inf)
        on = np.zeros(steps)
        for start, size in zip(starts, sizes, strict=True):
            first, last = start + np.array([0, length]) + vague * self.normal(2)
            on += size * np.clip(np.minimum(time - first, last - time) / ramp + 0.5, 0, 1)
        return np.maximum(on, self.chance(0.4) * self.size(0.003, 0.3))

    def _scaled(self, y: Series, factor: Series) -> Series:
        """Counts stay counts."""
        if (y % 1 != 0).any() or not 0 <= y.min() <= y.max() < 1e7:
            return y * factor
        whole = np.floor(factor)
        return y * whole + self.rng.binomial(y.astype(int), factor - whole)

    def _sparse(self, rate: Series, counts: bool) -> Series:
        """Rare demands, singly or in lumps; yes or no; or large orders among small ones."""
        kind, chance = self.rng.random(), np.minimum(self.size(_RAREST, 0.6) * rate, 1)
        if counts and kind < 0.4:
            return self.rng.poisson(self.size(_RAREST, 2) * np.minimum(rate, 1e3)).astype(float)
        if counts and kind < 0.45:
            return (self.rng.random(self.steps) < np.minimum(self.between(0, 1) * rate, 1)) * 1.0
        sizes = self.size(1.5, 60) * np.exp(self.size(0.05, 1.4) * self.normal())
        y = (self.rng.random(self.steps) < chance) * (self.rng.poisson(sizes) if counts else sizes)
        return (
            y + self.rng.poisson(self.size(0.01, 0.3) * sizes.mean() * rate)
            if kind > 0.85
            else 1.0 * y
        )

    def _counted(self, rate: Series) -> Series:
        if self.chance(0.5):
            lumps = self.size(0.3, 30) * (1 + rate.mean() / 3)
            rate = rate * self.rng.gamma(lumps, 1 / lumps, self.steps)
        return self.rng.poisson(np.minimum(rate, 1e7)).astype(float)

    def _interrupted(self, y: Series, family: str) -> Series:
        """With stock-outs, a closed day, a late start or an early end."""
        if family in ("market", "anything", "steady") or (
            family == "economic" and self.chance(0.8)
        ):
            return y
        if self.chance(0.12):
            y = y * (1 - self.spells(self.size(0.5, 40), self.size(0.01, 0.35)))
        if self.season == 7 and self.chance(0.06):
            y = y * ((self.time + self.rng.integers(7)) % 7 > 0)
        if self.chance(0.04):
            y = y * (self.rng.random(self.steps) < self.between(0.1, 0.9))
        if self.chance(0.07):
            y = y * (self.sign(0.65) * (self.time - self.between(0, self.steps)) > 0)
        return y
