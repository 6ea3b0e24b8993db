"""Each window's status and estimates, from its own data and from the stretches around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcsindy_core.assessment.frequency_law import study_of
from pcsindy_core.assessment.stretches import STRETCH_NS, Stretch
from pcsindy_core.assessment.topics import TOPICS
from pcsindy_core.assessment.window_law import fit_tiles, scatter_factors, tiles_of, widened
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.noise_aware import Verdict, fit_noise_aware
from pcsindy_core.estimators.sparse_law.sensor_noise import sensor_noise
from pcsindy_core.estimators.sparse_law.study import Study
from pcsindy_core.estimators.sparse_law.windows import Borrowed, Overlap, better_of, borrow
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status
from pcsindy_core.signals import IntArray, Signals


class WindowJudge:
    """Learns from one DER's stretches, and then judges the windows that lie in them."""

    def __init__(self, device: Device, signals: Signals) -> None:
        self.device, self.signals = device, signals
        self._shows_law = device.shows_law(signals.channels)
        # Frames are those of `signals`: where a study begins, and its own span.
        self._studies: list[tuple[Study, int, int, int]] = []
        self._tiles: dict[tuple[int, int], Verdict] = {}
        self._scatters: list[tuple[dict[str, float], int]] = []

    def learn(self, stretches: Sequence[Stretch]) -> None:
        if not self._shows_law:
            return
        if not isinstance(self.device, GridForming):
            fit_tiles(self.device, stretches)
        for stretch in stretches:
            self._learn(stretch)

    def _learn(self, stretch: Stretch) -> None:
        starts_ns = stretch.signals.start_ns, stretch.start_ns, stretch.start_ns + STRETCH_NS
        origin, first, end = self.signals.first_frames(np.array(starts_ns)).tolist()
        if isinstance(self.device, GridForming):
            self._studies.append((study_of(self.device, stretch), origin, first, end))
        else:
            tiles = tiles_of(self.device, stretch)
            self._tiles |= {(origin + a, origin + b): one for (a, b), one in tiles.items()}
            self._scatters.append((scatter_factors(self.device, tiles), end))

    def forget_before(self, time_ns: int) -> None:
        [frame] = self.signals.first_frames(np.array([time_ns]))
        self._studies = [one for one in self._studies if one[3] > frame]
        self._tiles = {span: one for span, one in self._tiles.items() if span[1] > frame}
        self._scatters = [one for one in self._scatters if one[1] > frame]

    def judge(self, starts_ns: IntArray, windows: Values) -> list[Verdict]:
        """`windows` are the (window, frame) channels from these times on."""
        frames = next(iter(windows.values())).shape[1]
        spans = [(first, first + frames) for first in self.signals.first_frames(starts_ns).tolist()]
        if not self._shows_law:
            return self._without_law(windows) or self._alone(windows, range(len(spans)))
        if isinstance(self.device, GridForming):
            return self._borrowing(self.device, spans, windows)
        rows = [row for row, span in enumerate(spans) if span not in self._tiles]
        fitted = dict(zip(rows, self._alone(windows, rows), strict=True))
        return [
            widened(fitted.get(row) or self._tiles[span], self._scatter_at(span[0]))
            for row, span in enumerate(spans)
        ]

    def _scatter_at(self, frame: int) -> dict[str, float]:
        return next((factors for factors, end in self._scatters if frame < end), {})

    def _borrowing(
        self, device: GridForming, spans: Sequence[tuple[int, int]], windows: Values
    ) -> list[Verdict]:
        loans = [self._borrow(device, *span) for span in spans]
        verdicts = [loan.verdict for loan in loans]
        rows = [row for row, loan in enumerate(loans) if loan.may_stand_alone]
        for row, own in zip(rows, self._alone(windows, rows), strict=True):
            verdicts[row] = better_of(own, loans[row])
        usable = (Status.OK, Status.UNEXCITED)
        if rows := [row for row, v in enumerate(verdicts) if v.status in usable and not v.noise]:
            levels = sensor_noise(device.deviations({n: v[rows] for n, v in windows.items()}))
            for row, noise in zip(rows, levels, strict=True):
                verdicts[row] = replace(verdicts[row], noise=noise)
        return verdicts

    def _borrow(self, device: GridForming, first: int, end: int) -> Borrowed:
        overlaps = [
            Overlap(study, first - origin, max(first, since) - origin, min(end, until) - origin)
            for study, origin, since, until in self._studies
            if since < end and first < until
        ]
        if not overlaps:
            return Borrowed(Verdict(Status.BAD_DATA, "no data: no frames", code=Code.NO_DATA))
        return borrow(device, overlaps, end - first, self.signals.rate_hz)

    def _alone(self, windows: Values, rows: Sequence[int]) -> list[Verdict]:
        if not rows:
            return []
        chosen = {name: values[list(rows)] for name, values in windows.items()}
        return fit_noise_aware(self.device, chosen, self.signals.rate_hz, self.signals.clocks)

    def _without_law(self, windows: Values) -> list[Verdict] | None:
        """The verdicts of a topic that these channels serve, though they do not show the law."""
        der, rate_hz = self.device.der, self.signals.rate_hz
        for topic in TOPICS.values():
            applies = topic.applies(der, windows)
            if applies and (statuses := topic.window_statuses(der, windows, rate_hz)):
                return [Verdict(status, why.text, code=why.code) for status, why in statuses]
        return None
