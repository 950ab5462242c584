"""Families of series, such as demand or load. No real value is used.

Each series draws its own mix of its family's features. Sizes are drawn evenly on a log scale,
because only their ratios matter.
"""

import numpy as np
from scipy.signal import lfilter

from experiments.pretraining.parts import Parts, Series


class Families(Parts):
    """A family's method gives a logarithm, and the size of its noise."""

    def economic(self) -> tuple[Series, float]:
        """Output, prices, visitors: growth, a random walk, and a season that multiplies."""
        year = min(self.frequency.year, 365)
        walk = self.size(0.01, 0.2)
        steps = self.shocks()
        if self.chance(0.45):
            steps = self.wander(self.size(0.4, 1.5 + year**0.5), steps) * 0.7
        x = self.decaying(steps, year * self.size(2, 200)) * walk / year**0.5
        x += self.trend(walk**0.5 * self.size(0.03, 0.4), year)
        noise = walk * self.size(0.1, 3) * self.chance(0.5 if year < 2 else 0.8)
        x += noise * self.wander(self.size(0.1, 1.5), self.shocks())
        if self.chance(0.3):
            x += walk * self.size(0.3, 2) * self.wander(year * self.size(0.3, 3))
        if self.chance(0.15):  # recessions
            marks = self.decaying(self.events(self.steps / year / 9), 0.4 * year) / year
            x -= self.decaying(marks, year * self.size(1, 20)) * walk * self.size(2, 8)
        usual = noise + walk / year**0.5
        if self.season > 1 and self.chance(0.7 if year < 60 else 0.4):
            period = self.frequency.year if self.season == 52 else self.season
            x += min(usual * self.size(0.3, 8), 0.7) * self.seasonal(period)
        if self.season == 12 and self.chance(0.3):  # months differ in their working days
            weekdays = (np.arange(self.steps + 1) * 30.4375 + self.between(0, 7)).astype(int)
            days = np.diff(weekdays // 7 * 5 + np.minimum(weekdays % 7, 5))
            x += min(usual * self.size(0.3, 1.5), 0.05) * (days - days.mean())
        if self.long_season > 1 and self.chance(0.4):
            x += usual * self.size(0.5, 6) * self.seasonal(self.frequency.year)
        return x + self.breaks(usual), usual

    def demand(self) -> tuple[Series, float]:
        """Sales, visits, trips: a level that drifts, the week and the year, and holidays."""
        year, noise = min(self.frequency.year, 365), self.size(0.012, 0.5)
        x = noise * self.wander(self.size(0.1, 1.5), self.shocks())
        for low, high in ((1.5, 15), (15, 300)):
            if self.chance(0.75):
                x += noise * self.size(0.15, 2) * self.wander(self.size(low, high), self.shocks())
        if self.chance(0.5):
            x += self.trend(self.size(0.01, 0.25), year)
        yearly = self.chance(0.7) * noise**0.5 * self.size(0.07, 1)
        if year > 2 and yearly:
            x += yearly * self.seasonal(self.frequency.year) * (0.6 if year > 100 else 1)
        if year > 20 and self.chance(0.5 if year < 60 else 0.3):
            x += min(noise**0.5 * self.size(0.3, 2.5), 0.6) * self.yearly_events()
        if self.season in (5, 7):
            week = self.seasonal(self.season)
            if self.chance(0.55):  # a weekend, and days off that look like it
                off = np.maximum(
                    (self.time + self.rng.integers(7)) % 7 < 2, self.chance(0.7) * self.holidays()
                )
                week = self.size(0.05, 0.5) * week + 2.0 * self.sign(0.35) * off
            x += min(noise**0.5 * self.size(0.1, 4), 0.8) * week * self.chance(0.9)
            if self.chance(0.2):
                quiet = self.decaying(self.vacations(self.steps), self.size(0.1, 2))
                x -= min(noise**0.5 * self.size(0.3, 2), 1) * quiet
            if self.chance(0.12):  # a rhythm within the month
                x += noise * self.size(0.3, 1.5) * self.seasonal(self.frequency.year / 12)
        for _ in range(self.rng.poisson(1) * (year > 10)):
            lift = min(noise**0.5 * self.size(0.3, 4) * (year / 365) ** 0.2, 1.5)
            x += lift * self.sign(0.45) * self.holidays()
        if self.chance(0.2):  # promotions that nobody announced
            runs = self.spells(self.size(0.3, 4), self.size(0.03, 0.3))
            x += runs * self.size(0.2, 1.5) * np.exp(0.4 * self.normal())
        if self.chance(0.15):  # a launch or a decline
            since = (self.time - self.between(0, self.steps)) / self.size(2, self.steps / 3 + 3)
            x -= np.minimum(np.logaddexp(0, self.sign() * since), self.between(1, 6))
        return x + self.breaks(min(noise, 0.2)), noise

    def steady(self) -> tuple[Series, float]:
        """Mature items: noise around one level, perhaps with a season."""
        noise = self.size(0.02, 1.6)
        x = noise * (self.normal() if self.chance(0.7) else self.shocks() / (1 + noise))
        if self.season > 1 and self.chance(0.4):
            x += self.size(0.03, 0.6) * np.resize(self.shape(self.season), self.steps)
        return x, noise

    def load(self) -> tuple[Series, float]:
        """Power, traffic, footfall: a shape for each kind of day, and weather."""
        period = self.season if self.frequency.day < 1000 else self.long_season
        day = (self.time + self.rng.integers(7 * period)) // period
        strength, shape = self.size(0.06, 1.3), self.seasonal(period)
        if self.chance(0.5):  # the shape changes with the time of year
            turn = self.size(0.2, 1) * self.smooth(period * self.size(8, 100))
            shape = shape * np.cos(turn) + self.seasonal(period) * np.sin(turn)
        if self.chance(0.75):
            self.days_off = (self.rng.random(day[-1] + 1) < self.size(0.01, 0.06))[day]
            off = (day % 7 >= 5 + self.chance(0.15)) | self.days_off
            other = self.between(0.2, 1) * shape + self.size(0.1, 0.8) * self.seasonal(period)
            other += self.between(-1.2, 0.2)
            quiet = self.chance(0.6) * self.vacations(day[-1] + 1)[day]
            shape += np.maximum(off, quiet) * self.size(0.25, 1.3) * (other - shape)
            shape -= quiet * self.size(0.05, 1)
            shape += self.size(0.02, 0.25) * self.normal(7)[day % 7] * self.seasonal(period)
        x, noise = strength * shape, strength * self.size(0.01, 0.7)
        busy = np.exp(np.clip(self.between(-0.5, 0.6) * shape, -1.5, 1.5))
        busy *= np.exp(self.size(0.05, 0.7) * self.smooth(period * self.size(1, 20)))
        x += noise * busy * self.shocks() * self.size(0.02, 1)
        swings = self.wander(period * self.size(0.02, 0.4), self.shocks())
        x += (
            noise
            * busy
            * (
                self.wander(period * self.size(0.01, 0.1), swings / 2)
                if self.chance(0.4)
                else swings
            )
        )
        if self.chance(0.3):  # a level for each day, which begins at night
            daily = self.wander(self.size(0.3, 5), self.shocks())[day]
            x += (
                noise * self.size(0.5, 2.5) * daily * (shape - shape.min() * self.between(0, 1)) / 2
            )
        if self.chance(0.6):  # each day is a little different
            x += noise * self.size(0.3, 2) * shape * self.smooth(period * self.size(0.3, 3))
        if self.chance(0.8):
            x += noise * self.size(0.2, 3) * self.wander(period * self.size(0.5, 20))
        if self.chance(0.4):
            x += noise * self.size(0.3, 3) * self.smooth(period * self.size(0.2, 30))
        if self.chance(0.2):
            x += self.trend(noise * self.size(0.1, 2), max(14 * period, self.steps / 12))
        if self.chance(0.25):  # jams or price peaks, in the busy hours
            marks = self.events(self.steps / period * self.size(0.2, 3)) * np.abs(self.normal())
            marks *= (shape > self.between(-0.5, 1)) * np.exp(
                self.smooth(period * self.size(2, 30))
            )
            peaks = self.decaying(marks, period * self.size(0.01, 0.1))
            x += np.minimum(peaks * self.size(0.2, 1.5), 3) * self.sign()
        return x + self.breaks(min(noise, 0.15)), noise

    def machine(self) -> tuple[Series, float]:
        """Servers and sensors: plateaus, jobs that recur, and bursts."""
        noise = self.size(0.005, 0.6)
        x = noise * self.wander(self.size(0.1, 3), self.shocks())
        if self.chance(0.5):
            x += (
                self.spells(self.size(2, 200), self.size(0.03, 0.5))
                * self.size(0.1, 3)
                * self.sign(0.7)
            )
        if self.chance(0.5):
            marks = self.events(self.steps * self.size(0.002, 0.15)) * np.abs(self.normal())
            x += np.minimum(self.decaying(marks, self.size(0.2, 5)) * self.size(0.2, 4), 7)
        if self.chance(0.45):
            period = int(self.rng.choice([self.season, 6, 12, round(self.size(3, 150))]))
            since = (self.time + self.rng.integers(period)) % period
            job = since < self.size(0.5, period / 2 + 1) if self.chance(0.75) else since / period
            x += job * self.size(0.1, 3)
        if self.chance(0.4):
            x += noise * self.size(0.3, 5) * self.wander(self.size(10, 500))
        if self.season > 1 and self.chance(0.3):
            x += min(noise * self.size(0.3, 8), 1) * self.seasonal(
                max(self.season, self.long_season * (self.season < 10))
            )
        return x + self.breaks(min(noise, 0.2)), noise

    def natural(self) -> tuple[Series, float]:
        """Rivers, weather, epidemics: no trend, and a season that comes early or late."""
        period = (
            self.season if self.frequency.day > 1 or self.long_season == 1 else self.frequency.year
        )
        noise = self.size(0.05, 0.6)
        x = noise * self.wander(self.size(0.3, 3 + period / 4), self.shocks())
        x += (
            noise
            * self.size(0.1, 1)
            * (self.wander(self.size(3, 200)) + self.chance(0.5) * self.normal())
        )
        if period > 1:
            late = self.size(0.005, 0.1) * self.smooth(period * self.size(0.5, 1.5))
            phase = self.time / period + self.rng.random() + late
            shape = np.interp(phase % 1, np.arange(49) / 48, np.resize(self.shape(48), 49))
            shape = shape - shape.min() * self.chance(0.5)
            x += self.size(0.1, 1) * shape * np.exp(self.size(0.05, 0.3) * self.smooth(period))
        return x + self.breaks(noise / 2), noise

    def road(self) -> tuple[Series, float]:
        """Speeds: a ceiling, and jams that are likeliest in the rush hours of working days."""
        period = self.season if self.frequency.day < 1000 else self.long_season
        day, noise = (self.time + self.rng.integers(7 * period)) // period, self.size(0.01, 0.08)
        rush = self.seasonal(period) * np.where(day % 7 < 5, 1, self.between(0, 0.7))
        strain = self.size(0.2, 2) * rush + self.wander(
            period * self.size(0.02, 0.2), self.shocks()
        )
        strain += self.size(0.1, 0.7) * self.wander(period * self.size(0.3, 3))
        strain = (strain - np.quantile(strain, self.between(0.7, 0.97))) / strain.std()
        if self.chance(0.5):  # a jam lasts until the strain is well below what began it
            clear = (strain > 0) | (strain < -self.between(0.3, 1.2))
            strain = np.sign(strain[np.maximum.accumulate(self.time * clear)])
            memory = self.size(0.5, 3)
            strain = self.decaying(strain, memory) * (1 - np.exp(-1 / memory))
        jam = (1 + np.tanh(self.size(1, 5) * strain)) / 2
        x = noise * (1 + 3 * jam) * self.wander(self.size(0.1, 2), self.shocks())
        x += noise * self.size(0.2, 1.5) * self.seasonal(period)
        return x - self.size(0.3, 1.6) * jam, noise

    def sun(self) -> tuple[Series, float]:
        """Solar power: nothing at night, and by day an arch that clouds take a share of."""
        period = self.season if self.frequency.day < 1000 else self.long_season
        height = np.sin(2 * np.pi * (self.time / period + self.rng.random()))
        height += self.between(-0.4, 0.3) + 0.15 * self.smooth(90 * period)
        sky = self.wander(period * self.size(0.2, 2)) + self.between(-0.5, 2)
        sky += self.size(0.1, 1) * self.wander(period * self.size(0.005, 0.1), self.shocks())
        light = np.maximum(height, 0) ** self.between(0.5, 1.4) * (1.15 + np.tanh(sky))
        return np.log(light + 1e-9), 0.1

    def cumulative(self) -> tuple[Series, float]:
        """Totals so far, of cases or users: they never fall, and grow in waves."""
        rate = self.size(0.3, 2.5) * self.smooth(self.steps * self.size(0.08, 1) + 2)
        rate += self.size(0.05, 0.7) * self.shocks()
        if self.season > 1:
            rate += self.size(0.01, 0.5) * self.seasonal(self.season)
        rate = np.exp(np.minimum(rate, 9))
        return np.log(np.cumsum(rate) + rate.sum() * self.size(0.001, 3)), 0.01

    def market(self) -> tuple[Series, float]:
        """Prices and rates: close to a random walk."""
        noise = self.size(0.002, 0.04)
        x = noise * self.decaying(self.shocks(), self.size(100, 10_000))
        x += noise * self.time * self.size(0.005, 0.1) * self.sign(0.7)
        if self.chance(0.15):  # it moves only now and then
            x = x[
                np.maximum.accumulate(
                    self.time * (self.rng.random(self.steps) < self.size(0.03, 0.5))
                )
            ]
        return x, 3 * noise

    def arima(self) -> tuple[Series, float]:
        """A seasonal ARIMA: the same shocks move the level, the slope and the season."""
        # Each factor has a lag, an autoregressive coefficient and one of the moving average.
        factors = [
            (1, self.between(-0.4, 0.8) * self.chance(0.6), 0.0),
            (1, 1 - self.size(0.001, 0.3), 1 - self.size(0.02, 1.3)),
        ]
        if self.chance(0.3):
            factors.append((1, 1 - self.size(0.005, 0.3), 1 - self.size(0.02, 0.5)))
        if self.season > 1 and self.chance(0.75):
            factors.append((self.season, 1 - self.size(0.001, 0.4), 1 - self.size(0.05, 0.9)))
        x = self.shocks()
        for lag, ar, ma in factors:
            x = lfilter(*(np.r_[1, np.zeros(lag - 1), -last] for last in (ma, ar)), x)
        noise = min(self.size(0.005, 0.25), 1 / (x.std() + 1e-9))
        x = noise * x
        if self.season > 1 and self.chance(0.7):
            pattern = np.resize(self.shape(self.season), self.steps)
            x += min(noise * self.size(0.5, 10), 0.7) * pattern
        if self.frequency.year < 60:
            x += self.trend(noise**0.5 * self.size(0.02, 0.4), self.frequency.year)
        return x + self.breaks(noise), noise

    def anything(self) -> tuple[Series, float]:
        """Any sum of smooth and rough parts, and of cycles of any length."""
        x = self.size(0.01, 1) * self.shocks()
        parts = (
            lambda: self.wander(self.size(1, 300), self.shocks()),
            lambda: self.smooth(self.size(2, 300)),
            lambda: self.trend(1, self.steps / self.size(1, 5)),
            self.oscillation,
            lambda: self.seasonal(self.season) * (self.season > 1) * 2,
            lambda: self.seasonal(self.long_season) * (self.long_season > 1),
        )
        for part in parts:
            x += self.size(0.1, 3) * part() if self.chance(0.5) else 0
        noise = self.size(0.02, 0.6) / (x.std() + 1e-9)
        return noise * x, noise * float(np.diff(x).std())

    def families(self) -> dict[str, float]:
        """How often each family occurs at this frequency."""
        year = self.frequency.year
        if year < 13:
            return {
                "economic": 6,
                "arima": 2,
                "demand": 1 + year / 6,
                "natural": 0.5,
                "market": 0.4,
                "cumulative": 0.15,
                "anything": 0.8,
                "steady": 0.3,
            }
        if year < 400:
            shares = {
                "economic": 1.5,
                "arima": 1.7,
                "demand": 5,
                "natural": 1,
                "market": 0.8 + 4 * (self.season == 5),
            }
            return {**shares, "machine": 0.3, "cumulative": 0.25, "anything": 1, "steady": 0.8}
        return {
            "load": 6 * (self.season > 1),
            "road": 0.7 * (self.season > 6),
            "sun": 0.5 * (self.season > 6),
            "machine": 1.5,
            "arima": 1.3,
            "natural": 1,
            "market": 0.3,
            "anything": 1,
            "steady": 0.2,
        }
