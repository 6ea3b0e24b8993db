"""Each window's status and estimates, from its own data and from the segments around it."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pcsindy_core.assessment.frames import FAST_RATE_HZ
from pcsindy_core.assessment.relations import relations_of
from pcsindy_core.assessment.segment_statistics import examined
from pcsindy_core.assessment.segments import SEGMENT_NS, Segment
from pcsindy_core.assessment.window_law import fit_tiles, scatter_factors, tiles_of, widened
from pcsindy_core.devices.base import Device
from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.law import Values
from pcsindy_core.estimators.noise_aware import Verdict, fit_noise_aware
from pcsindy_core.estimators.sensor_noise import sensor_noise
from pcsindy_core.reasons import Code
from pcsindy_core.results import Mode, Status
from pcsindy_core.segment_windows import Borrowed, SegmentWindows, better_of
from pcsindy_core.signals import NS_PER_S, IntArray, Signals


class WindowJudge:
    """Learns from one DER's segments, and then judges the windows that lie in them."""

    def __init__(self, device: Device, signals: Signals) -> None:
        self.device, self.signals = device, signals
        shows_law = device.shows_law(signals.channels)
        self._is_pll = shows_law and not isinstance(device, GridForming)
        names = {name.removesuffix("_magnitude") for name in signals.channels}
        names |= {"frequency"} if names & {"angle", "voltage_angle"} else set()
        serves_pool = any({one.input, one.output} <= names for one in relations_of(device.der))
        self._is_pooled = not self._is_pll and (
            shows_law if isinstance(device, GridForming) else serves_pool
        )
        self._segments: dict[int, SegmentWindows] = {}
        # By first frame and the frame after the last.
        self._tiles: dict[tuple[int, int], Verdict] = {}
        self._scatters: dict[tuple[int, int], dict[str, float]] = {}

    def learn(self, segments: Sequence[Segment]) -> None:
        if self._is_pooled:
            for segment in segments:
                self._segments[segment.start_ns] = SegmentWindows(
                    self.device, examined(self.device.der, segment)
                )
            segments = [one for one in segments if self._segments[one.start_ns].may_stand_alone]
        elif not self._is_pll:
            return
        fit_tiles(self.device, segments)
        for segment in segments:
            starts_ns = np.array([segment.signals.start_ns, segment.start_ns])
            origin, first = self.signals.first_frames(starts_ns).tolist()
            [end] = self.signals.first_frames(starts_ns[1:] + SEGMENT_NS).tolist()
            tiles = tiles_of(self.device, segment)
            self._tiles |= {(origin + a, origin + b): one for (a, b), one in tiles.items()}
            factors = scatter_factors(self.device, tiles)
            if self._is_pooled:
                factors = {name: factor for name, factor in factors.items() if factor > 1}
            self._scatters[first, end] = factors

    def forget_before(self, time_ns: int) -> None:
        [frame] = self.signals.first_frames(np.array([time_ns]))
        self._segments = {t: one for t, one in self._segments.items() if t + SEGMENT_NS > time_ns}
        self._tiles = {span: one for span, one in self._tiles.items() if span[1] > frame}
        self._scatters = {span: one for span, one in self._scatters.items() if span[1] > frame}

    def judge(self, starts_ns: IntArray, windows: Values) -> list[Verdict]:
        """`windows` are the (window, frame) channels from these times on."""
        if self._is_pooled:
            return self._borrowing(starts_ns, windows)
        verdicts = self._alone(starts_ns, windows, range(len(starts_ns)))
        return [replace(one, mode=Mode.FOLLOWING if self._is_pll else None) for one in verdicts]

    def _borrowing(self, starts_ns: IntArray, windows: Values) -> list[Verdict]:
        length_ns = round(_frames(windows) / self.signals.rate_hz * NS_PER_S)
        loans = [self._borrow(start_ns, start_ns + length_ns) for start_ns in starts_ns.tolist()]
        verdicts = [loan.verdict for loan in loans]
        rows = [row for row, loan in enumerate(loans) if loan.may_stand_alone]
        for row, own in zip(rows, self._alone(starts_ns, windows, rows), strict=True):
            verdicts[row] = better_of(own, loans[row])
        usable = (Status.OK, Status.UNEXCITED)
        rows = [
            row
            for row, v in enumerate(verdicts)
            if v.status in usable and not v.noise and v.mode is Mode.FORMING
        ]
        if rows and self.signals.rate_hz >= FAST_RATE_HZ:
            if len(rows) < len(verdicts):
                windows = {name: values[rows] for name, values in windows.items()}
            levels = sensor_noise(self.device.deviations(windows))
            for row, noise in zip(rows, levels, strict=True):
                verdicts[row] = replace(verdicts[row], noise=noise)
        return verdicts

    def _borrow(self, start_ns: int, end_ns: int) -> Borrowed:
        """From the segment that holds most of the window."""
        starts_ns = range(start_ns // SEGMENT_NS * SEGMENT_NS, end_ns, SEGMENT_NS)
        overlaps = {
            t: min(end_ns, t + SEGMENT_NS) - max(start_ns, t)
            for t in starts_ns
            if t in self._segments
        }
        if not overlaps:
            return Borrowed(Verdict(Status.BAD_DATA, "no data: no frames", code=Code.NO_DATA))
        return self._segments[max(overlaps, key=overlaps.__getitem__)].borrow(start_ns, end_ns)

    def _alone(self, starts_ns: IntArray, windows: Values, rows: Sequence[int]) -> list[Verdict]:
        """The own fits of these `rows`, with errors that allow for the scatter of those around."""
        frames, firsts = _frames(windows), self.signals.first_frames(starts_ns).tolist()
        verdicts = {row: self._tiles.get((firsts[row], firsts[row] + frames)) for row in rows}
        if new := [row for row, verdict in verdicts.items() if verdict is None]:
            chosen = {name: values[new] for name, values in windows.items()}
            fits = fit_noise_aware(self.device, chosen, self.signals.rate_hz, self.signals.clocks)
            verdicts |= zip(new, fits, strict=True)
        return [widened(one, self._scatter_at(firsts[row])) for row, one in verdicts.items() if one]

    def _scatter_at(self, frame: int) -> dict[str, float]:
        return next((one for (a, b), one in self._scatters.items() if a <= frame < b), {})


def _frames(windows: Values) -> int:
    return int(next(iter(windows.values())).shape[1])
