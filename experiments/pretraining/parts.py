"""The random parts that generated series are made of: noise, trends, cycles and covariates."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.signal import lfilter

Series = Float[np.ndarray, " steps"]
DAY, MONTH = np.timedelta64(1, "D"), np.timedelta64(1, "M")


@dataclass(frozen=True)
class Frequency:
    """A time step: its seasons, the steps in a year, and the longest usual horizon."""

    seasons: tuple[int, ...]
    year: float
    horizon: int

    @property
    def day(self) -> float:
        """Steps in a day."""
        return self.year / 365.25


class Parts:
    """Draws parts of ``steps`` values at one frequency."""

    def __init__(self, rng: np.random.Generator, frequency: Frequency, steps: int) -> None:
        self.rng, self.frequency, self.steps = rng, frequency, steps
        self.time = np.arange(steps)
        self.season, self.long_season = (*frequency.seasons, 1, 1)[:2]
        self.dates = (rng.integers(7305, 22_305) + self.time).astype("datetime64[D]")  # if daily

    # Random numbers

    def chance(self, probability: float) -> bool:
        return self.rng.random() < probability

    def between(self, low: float, high: float) -> float:
        return low + (high - low) * self.rng.random()

    def size(self, low: float, high: float) -> float:
        return low * (high / low) ** self.rng.random()

    def sign(self, up: float = 0.5) -> int:
        return 1 if self.chance(up) else -1

    def normal(self, count: int | None = None) -> Series:
        return self.rng.standard_normal(count or self.steps)

    def events(self, expected: float) -> Series:
        """About ``expected`` ones at random steps, among zeros."""
        marks = np.zeros(self.steps)
        marks[self.rng.integers(self.steps, size=self.rng.poisson(expected))] = 1
        return marks

    # Parts of a series

    def wander(self, memory: float, shocks: Series | None = None) -> Series:
        """A stationary first-order autoregression of variance 1."""
        keep, shocks = np.exp(-1 / memory), self.normal() if shocks is None else shocks
        start = [keep * self.rng.standard_normal()]
        return lfilter([np.sqrt(1 - keep**2)], [1, -keep], shocks, zi=start)[0]

    def smooth(self, memory: float) -> Series:
        """As ``wander``, but without kinks."""
        knots = self.normal(int(self.steps / memory) + 4)
        where = self.time / memory + self.rng.random()
        left = where.astype(int)
        share = (1 - np.cos(np.pi * (where - left))) / 2
        return knots[left] * (1 - share) + knots[left + 1] * share

    def shocks(self) -> Series:
        """Noise that may have heavy tails, a skew, and calm and wild spells."""
        noise = self.normal()
        if self.chance(0.5):
            noise *= np.exp(self.size(0.15, 0.7) * self.normal() - 0.15)
        if self.chance(0.4):
            noise *= np.exp(self.size(0.1, 0.6) * self.wander(self.size(3, 100)))
        if self.chance(0.2):
            noise += self.between(-0.2, 0.3) * (np.minimum(noise**2, 16) - 1)
        return noise

    def decaying(self, marks: Series, memory: float) -> Series:
        return lfilter([1], [1, -np.exp(-1 / memory)], marks)

    def spells(self, length: float, share: float) -> Series:
        """Ones in runs of about ``length`` steps, for about ``share`` of the time."""
        runs = 2 * int(self.steps * share / length) + 4
        means = np.tile([length * (1 - share) / share, length], runs // 2)
        edges = np.cumsum(np.ceil(self.rng.exponential(means))) - self.between(0, length)
        return (np.searchsorted(edges, self.time) % 2 * (self.time < edges[-1])).astype(float)

    def shape(self, period: int) -> Series:
        """One cycle of mean 0 and deviation about 1: waves, bumps or a plateau, perhaps a peak."""
        phase, kind = np.arange(period) / period, self.rng.random()
        if kind < 0.45 or period < 12:
            order = np.arange(1, period // 2 + 1)
            waves = self.normal(len(order)) + 1j * self.normal(len(order))
            roughness = self.between(0 if period < 13 else 0.8, 2.4)
            cycle = np.fft.irfft(np.append(0, waves / order**roughness), period)
        else:
            start, sharp = self.rng.random(), self.size(1.5, 20)
            cycle = np.tanh(sharp * (np.cos(2 * np.pi * (phase - start)) + self.between(-0.6, 0.6)))
            cycle *= self.size(0.1, 1)
            for _ in range(self.rng.integers(4)):
                apart = (phase - start + self.between(-0.3, 0.3) + 0.5) % 1 - 0.5
                cycle += self.size(0.3, 2) * np.exp(-((apart / self.size(0.02, 0.15)) ** 2))
            cycle *= self.sign(0.75)
        cycle = (cycle - cycle.mean()) / (cycle.std() + 1e-9)
        if self.chance(0.3):
            peaks = self.rng.integers(period, size=1 + self.rng.poisson(period**0.5 / 6))
            cycle[peaks] += self.size(0.5, 5) * (self.normal(len(peaks)) + 0.7)
        return cycle - cycle.mean()

    def seasonal(self, period: float) -> Series:
        """A pattern that repeats, and may slowly change its strength and its shape."""
        whole = max(round(period), 2)
        phase = ((self.time + self.rng.integers(whole)) * (whole / period) + 0.5).astype(
            int
        ) % whole
        pattern = self.shape(whole)[phase]
        if self.chance(0.6):
            pattern *= np.exp(self.size(0.03, 0.35) * self.smooth(period * self.size(1, 15)))
        for _ in range(2 * self.chance(0.7)):
            change = self.size(0.04, 0.5) * self.wander(period * self.size(2, 30))
            pattern += self.shape(whole)[phase] * change
        if self.chance(0.4) and whole <= 60:  # each phase goes its own way
            walks = self.normal((self.steps // whole + 1) * whole).reshape(-1, whole).cumsum(0)
            pattern += self.size(0.02, 0.2) * walks.ravel()[: self.steps]
        return pattern

    def time_of_year(self) -> Series:
        """From 0 to 1, starting anywhere. Days keep their date, leap years or not."""
        if self.frequency.day != 1:
            return (self.time / self.frequency.year + self.rng.random()) % 1
        march = (self.dates.astype("datetime64[M]") - 2 * MONTH).astype("datetime64[Y]") + 2 * MONTH
        return (np.minimum((self.dates - march).astype(int), 364) / 365 + self.rng.random()) % 1

    def yearly_swing(self) -> Series:
        """Summer and winter, a little early or late, and stronger in some years."""
        year, cycle = self.frequency.year, self.shape(int(self.size(4, 52)))
        phase = self.time_of_year() + self.size(0.001, 0.04) * self.smooth(year / 2)
        swing = np.interp(phase, np.arange(len(cycle)) / len(cycle), cycle, period=1)
        swing = swing * self.size(0.1, 1) + self.chance(0.7) * np.cos(2 * np.pi * phase)
        return swing * np.exp(self.size(0.02, 0.3) * self.smooth(year / 2))

    def month_days(self) -> Series:
        """Pay days and closing dates, which count from a month's start or from its end."""
        months, marks = self.dates.astype("datetime64[M]"), np.zeros(self.steps)
        day, left = ((self.dates - (months + n * MONTH)).astype(int) for n in (0, 1))
        for _ in range(1 + self.rng.poisson(0.6)):
            number = self.rng.choice(
                [0, -1, 14, self.rng.integers(-5, 28)], p=[0.25, 0.35, 0.1, 0.3]
            )
            marks += self.size(0.3, 1) * ((left if number < 0 else day) == number)
        if self.chance(0.3):  # a quarter's are larger, or the only ones
            other = (months.astype(int) + self.rng.integers(3)) % 3 > 0
            marks *= 1 - other * min(self.between(0.3, 1.6), 1)
        if self.chance(0.15):  # they avoid weekends
            closed = (self.time + self.rng.integers(7)) % 7
            marks = np.bincount(
                np.maximum(self.time - np.maximum(closed - 4, 0), 0), marks, self.steps
            )
        marks *= np.exp(self.size(0.02, 0.4) * self.normal())
        way = self.sign(0.65)  # an echo, or a run-up
        return self.decaying(marks[::way], self.size(0.1, 6))[::way]

    def oscillation(self) -> Series:
        """A cycle that no calendar gives: exact, or a second-order autoregression."""
        period = self.size(3, max(min(self.steps / 4, 400), 4))
        if self.chance(0.4):
            return self.seasonal(round(period) if self.chance(0.7) else period)
        keep = np.exp(-1 / (period * self.size(0.3, 6)))
        noise = self.normal(self.steps + 100)
        wave = lfilter([1], [1, -2 * keep * np.cos(2 * np.pi / period), keep**2], noise)[100:]
        return wave / wave.std()

    def trend(self, pace: float, span: float) -> Series:
        """Growth of about ``pace`` in ``span`` steps, which speeds up, slows down or turns."""
        slope = np.full(self.steps, self.rng.normal(0.7, 0.9) * self.chance(0.85))
        if self.chance(0.75):
            slope += self.size(0.2, 1.5) * self.wander(span * self.size(0.7, 15))
        if self.chance(0.25):
            turns = self.events(self.size(1, 4))
            slope += np.cumsum(turns * self.normal())
        if self.chance(0.5):  # most growth slows down
            slope *= np.exp(-(self.time / self.steps - 0.3) * self.between(0, 2.8))
        if self.chance(0.3):  # a boom is followed by a bust
            slope += self.size(0.3, 2) * self.oscillation()
        return np.cumsum(slope) * pace / span

    def breaks(self, size: float) -> Series:
        """Now and then a lasting shift, a shock that dies away, or outliers."""
        x = np.zeros(self.steps)
        if self.chance(0.25):
            x += np.cumsum(self.events(self.size(0.5, 5)) * self.normal()) * size * self.size(1, 8)
        if self.chance(0.2):
            marks = self.events(self.size(0.5, 6)) * (self.normal() + self.between(-1, 1))
            x += self.decaying(marks, self.size(1, 20)) * size * self.size(2, 10)
        if self.chance(0.25):
            marks = self.events(self.steps * self.size(0.003, 0.05)) * np.abs(self.normal())
            x += marks * size * self.size(2, 10) * self.sign(0.65)
        return x

    def holidays(self) -> Series:
        """Days that return each year: on a date, on a weekday, or within weeks, as Easter does."""
        year, marks = self.frequency.year, np.zeros(self.steps)
        years = np.arange(-1, self.steps / year + 1)
        for _ in range(1 + self.rng.poisson(year / 100)):
            days, kind = (years + self.rng.random()) * year, self.rng.random()
            if self.frequency.day == 1:
                months = self.dates[0].astype("datetime64[M]") + self.rng.integers(12) * MONTH
                dates = months + 12 * years.astype(int) * MONTH + self.rng.integers(28) * DAY
                days = (dates - self.dates[0]).astype(float)
            if kind < 0.25:
                days += self.rng.uniform(-0.05, 0.05, len(years)) * year
            if kind < 0.6 and self.season == 7:
                days = days // 7 * 7 + self.rng.integers(7)
            length = 1 if self.chance(0.65) else int(self.size(1, 2 + year / 20))
            steps = np.floor(days).astype(int)[:, None] + np.arange(length)
            strength = self.between(0.4, 1) * self.rng.uniform(0.7, 1.2, steps.shape)
            inside = (steps >= 0) & (steps < self.steps)
            marks[steps[inside]] = strength[inside]
        return marks

    def yearly_events(self) -> Series:
        """Peaks and dips that return each year at about one size, with a run-up and an echo."""
        year = self.frequency.year
        year = round(year) if self.chance(0.6) and year < 60 else year
        size = round(year)
        marks = np.zeros(size)
        peaks = self.rng.integers(size, size=1 + self.rng.poisson(self.size(1, 8)))
        marks[peaks] = self.normal(len(peaks)) + self.between(-0.5, 1.2)
        marks[peaks[0]] *= self.size(1, 4)
        before = self.decaying(np.tile(marks, 2)[::-1], self.size(0.003, 0.05) * size)[::-1][:size]
        cycle = before + self.between(-0.4, 0.3) * np.roll(marks, 1)
        cycle += self.size(0.03, 0.4) * self.normal(size)
        phase = ((self.time + self.rng.integers(size)) * (size / year) + 0.5).astype(int) % size
        phase = (self.time_of_year() * size).astype(int) if self.frequency.day == 1 else phase
        strength = self.size(0.02, 0.25) * self.wander(2)
        if self.chance(0.4):  # a good Christmas says little about the spring
            strength += self.size(0.1, 0.5) * self.smooth(max(year / 6, 1))
        return np.clip(cycle, -3, 4)[phase] * np.exp(strength)

    def vacations(self, days: int) -> Series:
        """Runs of days off, or of half days, such as the week after Christmas."""
        marks, today = np.zeros(days), self.between(-30, 120)
        while today < days:
            length, first = self.size(2, 16), max(int(today), 0)
            marks[first : max(int(today + length), 0)] = self.between(0.3, 1)
            today += length + self.size(20, 300)
        return marks

    def useless(self) -> Series:
        """A covariate that does nothing: a slow index, a season, or one recorded only of late."""
        kind = self.rng.random()
        if kind < 0.4:
            return np.cumsum(self.wander(self.size(0.1, 10)) + self.between(-0.5, 0.5))
        if kind < 0.6:
            return self.weather()
        late = self.time > self.between(-0.5, 0.9) * self.steps
        return np.exp(self.between(0.3, 1.5) * self.wander(self.size(0.3, 5))) * late

    def weather(self) -> Series:
        """A smooth covariate with the cycles of the day and the year."""
        day, year = self.frequency.day, self.frequency.year
        x = self.smooth(max(day * self.size(0.3, 3), 1)) + 0.6 * self.wander(max(day * 4, 1))
        for period, high in ((day, 2), (year, 3)):
            if period > 2 and self.chance(0.7):
                x += self.size(0.3, high) * np.sin(
                    2 * np.pi * (self.time / period + self.rng.random())
                )
        return (x - x.mean()) / x.std()

    def covariates(
        self, count: int, size: float
    ) -> tuple[Float[np.ndarray, "steps covariates"], Series]:
        """Promotions, prices, holidays or weather, and their effect. Some have none."""
        known, effect = np.zeros((self.steps, count)), np.zeros(self.steps)
        day, fast = max(self.frequency.day, 1), self.frequency.day > 1
        for column in range(count):
            kind = self.rng.random()
            if self.chance(1 - 2.5 / count):
                u, felt = self.useless(), 0 * effect
            elif kind < (0.7 if fast else 0.3):
                u = felt = self.weather()
                if self.chance(0.4):
                    felt = self.decaying(u, day * self.size(0.05, 1))
                    felt = (felt / felt.std() + u) / 2
                if self.chance(0.5):
                    bend = felt - self.between(-1, 1)
                    felt = np.sqrt(bend**2 + self.size(0.05, 1)) + self.between(-1, 1) * bend
                if fast and self.chance(0.4):
                    felt = felt * (1 + self.size(0.1, 0.6) * self.seasonal(self.season))
                u = u + self.size(0.02, 0.4) * self.wander(self.size(0.5, 10))
                felt = felt * self.size(0.4, 8) * self.sign()
            elif kind < 0.9:
                marks = self.spells(self.size(0.2, 6), self.size(0.02, 0.4))
                u = marks[((self.time + self.rng.integers(day)) / day).astype(int)]
                if self.chance(0.5):  # a price, with cuts of several depths
                    u = u * np.exp(0.5 * self.wander(3)) + self.size(0.01, 0.3) * self.smooth(30)
                felt = u * np.exp(self.size(0.02, 0.5) * self.wander(self.size(1, 30)))
                felt = felt + self.chance(0.3) * self.between(-0.3, 0.3) * np.roll(u, 1)
                felt = felt * self.size(1, 10) * self.sign(0.7)
                u = u * self.sign(0.7)
            else:
                u = np.cumsum(self.normal() + self.between(-0.5, 0.5))
                felt = u / u.std() * self.size(0.3, 4) * self.sign() * self.chance(0.4)
            known[:, column] = u
            if column and self.chance(0.15):  # it acts more while the one before is high
                felt = felt * (1 + 0.6 * np.tanh(known[:, column - 1]))
            effect += size * felt * self.chance(0.75)
        return known, effect - effect.mean()
