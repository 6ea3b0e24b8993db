"""When each sample of a COMTRADE record was taken.

By C37.111, timestamps count only where no rate is stated; otherwise the rates are to be preferred.
Even then they are the only sign of a gap, and of a rate that is plainly wrong.
"""

import numpy as np
import pyarrow as pa

from data_contracts import limits
from data_contracts.errors import TimeError
from data_contracts.formats.base import NO_TIME, Request
from data_contracts.formats.comtrade.clocks import GLITCH, ByRate, ByStamps
from data_contracts.formats.comtrade.configuration import Configuration
from data_contracts.formats.options import parse_timezone
from data_contracts.formats.stamps.text import TextStamps
from data_contracts.formats.stamps.zones import WallClock
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

STAMP_WRAP = 1 << 32
_SAMPLES_JUDGED = 2000
# Rates within this share of each other are the same one, kept by clocks that differ.
_SAME_RATE = 0.02
# Writers that add up a rounded step, as 8 ms for 120 samples/s, miss by up to this share.
_ROUNDED_STEP = 0.1
# Stamps that show a faster rate than a PMU's are taken to be in another unit.
_FASTEST_PMU_HZ = 250


class Timeline:
    """Give it a record's samples in order, a block at a time."""

    def __init__(self, configuration: Configuration, request: Request) -> None:
        self._configuration, self._request = configuration, request
        self._counter, self._unwrapper = _Counter(), _Unwrapper()
        self._clock: ByRate | ByStamps | None = None
        self._start_ns = 0

    def place(self, numbers: FloatArray, stamps: FloatArray) -> tuple[IntArray, FloatArray]:
        """Each sample's time, and the rate stated for it or 0."""
        if self._request.ignore_time or not len(numbers):
            return np.full(len(numbers), NO_TIME), np.zeros(len(numbers))
        index = self._counter.indices(numbers)
        stamps_ns = self._unwrapper.unwrapped(stamps) * self._configuration.stamp_unit_ns
        if self._clock is None:
            self._clock = _choose_clock(self._configuration, self._request, index, stamps_ns)
            self._start_ns = self._origin_ns(float(np.nan_to_num(stamps_ns[0])))
        elapsed_ns, rates_hz = self._clock.elapsed_ns(index, stamps_ns)
        known = np.abs(elapsed_ns) < 1e18
        time_ns = self._start_ns + np.rint(np.where(known, elapsed_ns, 0)).astype(np.int64)
        return np.where(known, time_ns, NO_TIME), rates_hz

    def _origin_ns(self, first_stamp_ns: float) -> int:
        """The start time is the first sample's, so a first stamp other than 0 contradicts it."""
        configuration, log = self._configuration, self._request.log
        start_ns, rate_hz = (
            _stated_start_ns(configuration, self._request),
            configuration.rates[0][0],
        )
        follows_stamps = isinstance(self._clock, ByStamps)
        is_honoured = follows_stamps and not configuration.states_rates
        if abs(first_stamp_ns) > 1.5 * NS_PER_S / (rate_hz or limits.FAST_RATE_HZ):
            outcome = (
                "no rate is stated, so the stamp counts and is added to it"
                if is_honoured
                else "a rate is stated, so the start time counts and the stamp is ignored"
            )
            log.notes.append(
                f"its first timestamp is {first_stamp_ns / NS_PER_S:.6g} s, not 0, which conflicts "
                f"with the start time in its configuration; {outcome}"
            )
            log.count(f"late_first_timestamps_{'honoured' if is_honoured else 'ignored'}")
        is_removed = follows_stamps and not is_honoured and abs(first_stamp_ns) < 1e18
        return start_ns - round(first_stamp_ns) if is_removed else start_ns


def _stated_start_ns(configuration: Configuration, request: Request) -> int:
    spec = request.source.time
    order = "month_first" if configuration.revision == "1991" else "day_first"
    order = spec.format if spec.format in ("day_first", "month_first") else order
    wall_ns = TextStamps(order, request.log).parse(pa.array([configuration.start])).ns
    if wall_ns[0] == NO_TIME:
        raise TimeError(f"its start time {configuration.start!r} cannot be read")
    if configuration.utc_offset_s is not None:
        return int(wall_ns[0]) - configuration.utc_offset_s * NS_PER_S
    zone = parse_timezone(spec.timezone) if spec.timezone else None
    return int(WallClock(zone).to_utc(wall_ns)[0])


def _choose_clock(
    configuration: Configuration, request: Request, index: FloatArray, stamps_ns: FloatArray
) -> ByRate | ByStamps:
    log, settled_hz = request.log, request.source.time.rate_hz
    rate_hz, first_end = configuration.rates[0]
    judged = slice(min(_SAMPLES_JUDGED, first_end) if configuration.rates[1:] else _SAMPLES_JUDGED)
    steps_ns = np.diff(stamps_ns[judged])[np.diff(index[judged]) == 1]
    steps_ns = steps_ns[steps_ns >= 0]
    if not steps_ns.any():
        if not (rate_hz or settled_hz) and (stamps_ns[1:] > stamps_ns[:-1]).any():
            return ByStamps(0, log)
        if not (rate_hz or settled_hz) and len(index) > 1:
            raise TimeError("it has neither a sample rate nor timestamps; set time.rate_hz")
        rates = [(own or rate_hz or settled_hz or 0, end) for own, end in configuration.rates]
        return ByRate(rates, None, log) if rates[0][0] else ByStamps(0, log)
    if not configuration.states_rates:
        return ByStamps(settled_hz or 0, log)

    period_ns = NS_PER_S / rate_hz
    resolution_ns = _resolution_ns(steps_ns, configuration.stamp_unit_ns)
    usual_ns = np.median(steps_ns[steps_ns > 0])
    longest_ns = 1.5 * usual_ns + resolution_ns * bool(period_ns % resolution_ns)
    shown_hz = NS_PER_S / steps_ns[steps_ns < longest_ns].mean()

    def shows(other_hz: float) -> bool:
        return bool(abs(shown_hz / other_hz - 1) < _SAME_RATE)

    misfit_ns = abs(NS_PER_S / shown_hz - period_ns)
    is_rounding = misfit_ns < min(resolution_ns, _ROUNDED_STEP * period_ns)
    is_coarse = is_rounding or np.mean(steps_ns == 0) > 0.1
    if settled_hz and settled_hz != rate_hz and shows(settled_hz):
        return ByStamps(settled_hz, log)
    # Some writers give the period in milliseconds for the rate.
    if not is_coarse and (shows(rate_hz) or shows(1000 / rate_hz)):
        return ByStamps(rate_hz if shows(rate_hz) else 1000 / rate_hz, log)
    if not shows(rate_hz):
        conflict = f"it declares {rate_hz:g} samples/s, but its timestamps show {shown_hz:.4g}"
        could_be_true = limits.FAST_RATE_HZ <= shown_hz <= _FASTEST_PMU_HZ and len(steps_ns) > 10
        if could_be_true and not is_coarse and not settled_hz:
            raise TimeError(f"{conflict}; set time.rate_hz to the right one")
        log.notes.append(f"{conflict}; the declared rate counts")
        log.count("timestamps_at_odds_with_the_stated_rate_ignored")
    return ByRate(configuration.rates, resolution_ns if is_coarse else None, log)


def _resolution_ns(steps_ns: FloatArray, unit_ns: float) -> float:
    """The largest power of ten of the stamps' unit that divides all their steps."""
    counts = np.rint(steps_ns / unit_ns)
    return unit_ns * max(10**power for power in range(10) if not (counts % 10**power).any())


class _Counter:
    """Counts from 0 by the sample numbers, and on by one where those start again or stand still."""

    def __init__(self) -> None:
        self._last: tuple[float, float] | None = None

    def indices(self, numbers: FloatArray) -> FloatArray:
        known, index = np.abs(numbers) < 1e12, np.full(len(numbers), np.nan)
        if len(own := numbers[known]):
            last_number, last_index = self._last or (own[0] - 1, int(np.argmax(known)) - 1)
            steps = np.diff(own, prepend=last_number)
            steps[(steps < -GLITCH) & (own <= 1)] = 1
            if len(own) > 1 and not np.ptp(own):
                steps[:] = 1
            index[known] = last_index + np.cumsum(steps)
            self._last = own[-1], index[known][-1]
        return index


class _Unwrapper:
    """A 32-bit count of microseconds starts again after 71 minutes, also if written as text."""

    def __init__(self) -> None:
        self._last: tuple[float, int] | None = None

    def unwrapped(self, stamps: FloatArray) -> FloatArray:
        known, result = np.abs(stamps) < 1e18, np.full(len(stamps), np.nan)
        if len(own := stamps[known]):
            last_stamp, last_wraps = self._last or (own[0], 0)
            turns = np.diff(own, prepend=last_stamp) / STAMP_WRAP
            wraps = last_wraps + np.cumsum((turns < -0.9) & (turns >= -1))
            result[known] = own + wraps * float(STAMP_WRAP)
            self._last = own[-1], wraps[-1]
        return result
