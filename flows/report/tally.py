"""A microgrid's windows as sums in a bounded number of bins.

Sums can be added to, so a run reads only its new windows. When the history outgrows the bins, each
two become one, so a year makes a page no larger than an hour does.
"""

import base64
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from flows.warehouse.output.report_queries import BinSums, Row
from pcsindy_core.results import Mode, Status
from pcsindy_core.signals import NS_PER_S, FloatArray

MOST_BINS = 120
_WINDOWS, _WEIGHT, _WEIGHTED_SUM = range(3)


class Series(NamedTuple):
    kind: str
    name: str
    cause: str = ""


class Example(NamedTuple):
    """The last window of a status and cause."""

    start_ns: int
    reason: str


@dataclass(frozen=True)
class Timeline:
    """From the first window's start to the last one's, cut into equal bins of whole steps."""

    first_ns: int
    last_ns: int
    step_ns: int
    windows_per_bin: int = 1

    @property
    def bin_ns(self) -> int:
        return self.windows_per_bin * self.step_ns

    @property
    def bin_count(self) -> int:
        return (self.last_ns - self.first_ns) // self.bin_ns + 1

    @property
    def end_ns(self) -> int:
        return self.last_ns + self.step_ns

    @property
    def edges_s(self) -> FloatArray:
        edges_ns = self.first_ns + self.bin_ns * np.arange(self.bin_count + 1)
        return np.minimum(edges_ns, self.end_ns) / NS_PER_S


@dataclass
class Tally:
    """By DER and series: a (sum, bin) array, and for a status the example of each bin."""

    timeline: Timeline
    sums: dict[str, dict[Series, FloatArray]] = field(default_factory=dict)
    examples: dict[tuple[str, Series], dict[int, tuple[int, str]]] = field(default_factory=dict)

    def reach(self, last_ns: int) -> None:
        """Ends the timeline at this window, widening the bins until they hold it."""
        self.timeline = replace(self.timeline, last_ns=last_ns)
        while self.timeline.bin_count > MOST_BINS:
            doubled = 2 * self.timeline.windows_per_bin
            self.timeline = replace(self.timeline, windows_per_bin=doubled)
            for sums in self._arrays():
                sums[:, : MOST_BINS // 2] = sums[:, 0::2] + sums[:, 1::2]
                sums[:, MOST_BINS // 2 :] = 0
            for key, by_bin in self.examples.items():
                self.examples[key] = {at // 2: by_bin[at] for at in sorted(by_bin)}

    def forget_from(self, time_ns: int) -> int:
        """Empties the bin of this time and all later ones, and returns that bin's start."""
        first = (time_ns - self.timeline.first_ns) // self.timeline.bin_ns
        for sums in self._arrays():
            sums[:, first:] = 0
        for key, by_bin in self.examples.items():
            self.examples[key] = {at: one for at, one in by_bin.items() if at < first}
        return self.timeline.first_ns + first * self.timeline.bin_ns

    def add(self, rows: Iterable[BinSums]) -> None:
        """The rows must be of later windows than any that their bins hold."""
        for row in rows:
            series, own = Series(row.kind, row.name, row.cause), self.sums.setdefault(row.der, {})
            if series not in own:
                own[series] = np.zeros((3, MOST_BINS))
            sums = own[series]
            sums[_WINDOWS, row.bin] += row.windows
            sums[_WEIGHT, row.bin] += row.weight
            sums[_WEIGHTED_SUM, row.bin] += row.weighted_sum
            if row.kind == "status":
                by_bin = self.examples.setdefault((row.der, series), {})
                by_bin[row.bin] = row.last_ns, row.reason

    def statuses(self, der: str) -> dict[str, FloatArray]:
        """The windows in each bin, by status."""
        counts: dict[str, FloatArray] = {}
        for series, sums in self._of(der, "status"):
            counts[series.name] = counts.get(series.name, 0) + sums[_WINDOWS]
        return {status: counts[status] for status in Status if status in counts}

    def modes(self, der: str) -> dict[str, FloatArray]:
        """The windows in each bin, by mode."""
        counts = {series.name: sums[_WINDOWS] for series, sums in self._of(der, "mode")}
        return {mode: counts[mode] for mode in Mode if mode in counts}

    def estimates(self, der: str) -> dict[str, tuple[FloatArray, FloatArray]]:
        """By parameter, each bin's mean and the standard error of a typical window in it."""
        return {
            series.name: (_mean(sums), np.sqrt(sums[_WINDOWS] / _weights(sums)))
            for series, sums in self._of(der, "parameter")
        }

    def noise(self, der: str) -> dict[str, FloatArray]:
        """By channel, each bin's geometric mean."""
        return {series.name: np.exp(_mean(sums)) for series, sums in self._of(der, "noise")}

    def reasons(self, der: str) -> list[Row]:
        """Why windows were not usable, commonest first."""
        rows: list[Row] = [
            {
                "der": der,
                "status": series.name,
                "cause": series.cause,
                "windows": int(sums[_WINDOWS].sum()),
                "example": Example(*max(self.examples[der, series].values())).reason,
            }
            for series, sums in self._of(der, "status")
            if series.name != Status.OK
        ]
        return sorted(rows, key=lambda row: -row["windows"])

    def last_usable(self, der: str) -> Example | None:
        by_bin = self.examples.get((der, Series("status", Status.OK)), {})
        return Example(*max(by_bin.values())) if by_bin else None

    def as_plain(self) -> dict[str, Any]:
        keys = [(der, *series) for der, own in self.sums.items() for series in own]
        examples = [
            [der, series, [(at, *one) for at, one in by_bin.items()]]
            for (der, series), by_bin in self.examples.items()
        ]
        packed = base64.b64encode(b"".join(sums.tobytes() for sums in self._arrays())).decode()
        return {"timeline": vars(self.timeline), "keys": keys, "sums": packed, "examples": examples}

    @classmethod
    def from_plain(cls, plain: dict[str, Any]) -> "Tally":
        tally = cls(Timeline(**plain["timeline"]))
        arrays = np.frombuffer(base64.b64decode(plain["sums"])).reshape(-1, 3, MOST_BINS).copy()
        for (der, *series), sums in zip(plain["keys"], arrays, strict=True):
            tally.sums.setdefault(der, {})[Series(*series)] = sums
        for der, series, rows in plain["examples"]:
            tally.examples[der, Series(*series)] = {at: (t, text) for at, t, text in rows}
        return tally

    def _arrays(self) -> list[FloatArray]:
        return [sums for own in self.sums.values() for sums in own.values()]

    def _of(self, der: str, kind: str) -> list[tuple[Series, FloatArray]]:
        own, count = self.sums.get(der, {}), self.timeline.bin_count
        chosen = (series for series in sorted(own) if series.kind == kind)
        return [(series, own[series][:, :count]) for series in chosen if own[series][0].any()]


def _weights(sums: FloatArray) -> FloatArray:
    return np.where(sums[_WINDOWS] > 0, sums[_WEIGHT], np.nan)


def _mean(sums: FloatArray) -> FloatArray:
    return sums[_WEIGHTED_SUM] / _weights(sums)
