"""Weighted means of a series of estimates, and the place where their level changes.

Estimates are held as logarithms, so that errors and changes are relative.
"""

import math
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import accumulate, pairwise
from statistics import fmean, median
from typing import NamedTuple

# With a test for each estimate and each recent split, chance passes this about once in years.
CHANGE_SIGMAS = 5.5
OUTLIER_SIGMAS = 4.0
# Lasting errors of one size and one law are much the same: only this share does not cancel.
UNSHARED = 0.25


class Sums(NamedTuple):
    """Over some estimates. `laws` has the weight of each law."""

    first_ns: int
    end_ns: int
    estimates: int
    weight: float
    mean: float
    chi_square: float
    random_error: float
    systematic_error: float
    laws: dict[str, float]

    @classmethod
    def of(
        cls, first_ns: int, end_ns: int, law: str, value: float, random: float, lasting: float
    ) -> "Sums":
        """One estimate, with relative errors."""
        weight = 1 / (random**2 + (UNSHARED * lasting) ** 2)
        return cls(first_ns, end_ns, 1, weight, math.log(value), 0, random, lasting, {law: weight})

    def joined(self, later: "Sums") -> "Sums":
        weight = self.weight + later.weight
        share, step = later.weight / weight, later.mean - self.mean
        return Sums(
            min(self.first_ns, later.first_ns),
            max(self.end_ns, later.end_ns),
            self.estimates + later.estimates,
            weight,
            self.mean + share * step,
            self.chi_square + later.chi_square + self.weight * share * step**2,
            math.hypot((1 - share) * self.random_error, share * later.random_error),
            self.systematic_error + share * (later.systematic_error - self.systematic_error),
            self.laws | {law: self.laws.get(law, 0) + w for law, w in later.laws.items()},
        )

    @property
    def scatter_error(self) -> float:
        """The random error, or more if the estimates scatter more than they claim.

        A scatter that chance cannot explain may be a creep, and then counts in full.
        """
        freedom = max(self.estimates - 1, 1)
        excess = self.chi_square - freedom - OUTLIER_SIGMAS * math.sqrt(2 * freedom)
        return max(
            self.random_error, math.sqrt(max(self.chi_square / freedom, excess) / self.weight)
        )

    @property
    def error(self) -> float:
        return math.hypot(self.scatter_error, self.systematic_error)


def pooled(series: Sequence[Sums], among: Sequence[Sums] = ()) -> Sums:
    """Without estimates that lie far from the others, or from those that they are `among`."""
    others = among or series
    kept = series
    if len(others) > 2:
        centre = median(one.mean for one in others)
        spread = median(abs(one.mean - centre) for one in others)
        kept = [
            one
            for one in series
            if one.estimates > 1
            or abs(one.mean - centre) <= OUTLIER_SIGMAS * math.hypot(one.error, spread)
        ]
    total = reduce(Sums.joined, kept or series)
    return total._replace(first_ns=series[0].first_ns, end_ns=series[-1].end_ns)


def present_level(series: Sequence[Sums]) -> Sums:
    """`pooled`, with an error that reaches to the latest estimates if these have crept away."""
    total, latest = pooled(series), series[-2:]
    lags = [one.mean - total.mean for one in latest]
    if len(series) < 3 or lags[0] * lags[1] < 0:
        return total
    if min(abs(lag) / one.error for lag, one in zip(lags, latest, strict=True)) < OUTLIER_SIGMAS:
        return total
    return total._replace(systematic_error=math.hypot(total.systematic_error, lags[1] / 1.5))


def find_change(series: Sequence[Sums], min_change: float, confirming: int) -> int | None:
    """Where a new level begins, if at least `confirming` estimates show it."""
    means = [one.mean for one in series]
    if max(means) - min(means) <= min_change:
        return None
    befores = list(accumulate(series, Sums.joined))
    afters = list(accumulate(reversed(series), Sums.joined))[::-1]

    def explained(split: int) -> float:
        before, after = befores[split - 1], afters[split]
        return (after.mean - before.mean) ** 2 / (1 / before.weight + 1 / after.weight)

    split = max(range(1, len(series)), key=explained)
    if len(series) - split < confirming:
        return None
    before, after = pooled(series[:split]), pooled(series[split:])
    lasting = math.hypot(before.systematic_error, after.systematic_error)
    if max(before.laws, key=before.laws.__getitem__) in after.laws:
        lasting = math.hypot(UNSHARED * lasting, before.systematic_error - after.systematic_error)
    step = abs(after.mean - before.mean)
    trend = median(later - earlier for earlier, later in pairwise(means)) * (len(means) > 3)
    random = math.hypot(before.random_error, after.random_error) * roughness(series, [split], trend)
    sigmas = step / math.hypot(random, lasting)
    # A lone estimate may be one of the few whose error bar is wrong.
    is_lone = min(before.estimates, after.estimates) == 1
    return split if step > min_change and sigmas > CHANGE_SIGMAS * (1 + is_lone) else None


def roughness(series: Sequence[Sums], skipped: Collection[int], trend: float = 0.0) -> float:
    """How many times their errors estimates differ from the one before, beyond a `trend`."""
    squares = [
        (later.mean - earlier.mean - trend) ** 2 / (1 / earlier.weight + 1 / later.weight)
        for place, (earlier, later) in enumerate(pairwise(series), start=1)
        if place not in skipped
    ]
    return math.sqrt(max(fmean(squares), 1)) if squares else 1.0
