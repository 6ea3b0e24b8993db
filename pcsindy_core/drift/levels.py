"""Watch one positive quantity, a parameter or a noise level, for departures from its baseline."""

import math
from dataclasses import dataclass, field

from pcsindy_core.drift.cusum import Cusum, shift_log_ratios
from pcsindy_core.drift.onset import find_onset
from pcsindy_core.levels import Level, Sample, pool

HISTORY_WINDOWS = 128
LEVEL_WINDOWS = 10
MIN_BASELINE_WINDOWS = 3
# A level held this long was a change of its own, so a further step is another change.
SETTLED_WINDOWS = 5
SCATTER_MEMORY_WINDOWS = 30
# The share of the smallest change at which a very slow creep is taken to have begun.
EARLY_SHARE = 0.25


@dataclass(frozen=True)
class Sensitivity:
    """What counts as a change. `min_change` is a difference of logarithms."""

    min_change: float
    threshold: float
    min_windows: int
    baseline_windows: int
    rises_only: bool = False
    is_ratio: bool = True


@dataclass
class ShiftTest:
    """A CUSUM for each direction."""

    rise: Cusum = field(default_factory=Cusum)
    fall: Cusum = field(default_factory=Cusum)

    @property
    def strongest(self) -> Cusum:
        return self.rise if self.rise.score >= self.fall.score else self.fall

    def add(self, sample: Sample, reference: Level, min_change: float, cap: float) -> None:
        rise, fall = shift_log_ratios(sample, reference, min_change)
        self.rise.add(sample.start_ns, min(rise, cap))
        self.fall.add(sample.start_ns, min(fall, cap))


@dataclass
class Change:
    """A departure that still lasts. `after` follows the latest windows."""

    onset_ns: int
    gradual: bool
    before: Level
    after: Level
    farthest: Level

    @property
    def size(self) -> float:
        return self.after.value - self.before.value


@dataclass
class LevelDetector:
    """Tests each window against the baseline or, during a change, against the new level."""

    baseline: Level | None = None
    change: Change | None = None
    # The last change that is over, and since when.
    ended: Change | None = None
    ended_ns: int = 0
    # The windows of a baseline that is still being pooled; None once it is complete.
    candidates: list[Sample] | None = field(default_factory=list)
    # The windows since the quantity came to its present level.
    history: list[Sample] = field(default_factory=list)
    test: ShiftTest = field(default_factory=ShiftTest)
    early_test: ShiftTest = field(default_factory=ShiftTest)
    # How many times the stated variance the windows really scatter.
    scatter: float = 1.0
    previous: Sample | None = None
    windows_seen: int = 0

    def score(self, sensitivity: Sensitivity) -> float:
        """Evidence as a share of the threshold; 1 while a change lasts."""
        return 1.0 if self.change else self.test.strongest.score / sensitivity.threshold

    def observe(self, stated: Sample, sensitivity: Sensitivity) -> None:
        sample = self._with_honest_error(stated)
        self.history.append(sample)
        del self.history[:-HISTORY_WINDOWS]
        if self.candidates is not None:
            self.candidates.append(sample)
        if self._is_armed(sensitivity):
            self._add_evidence(sample, sensitivity)

        evidence = self.test.strongest.score
        if evidence >= sensitivity.threshold:
            self._raise_alarm(sensitivity)
        elif evidence == 0:
            # Levels learn only while nothing is suspected, or they would chase the change.
            self._learn(sensitivity)

    def accept_change(self, sensitivity: Sensitivity) -> None:
        """Make the present level the baseline, and go on pooling it."""
        recent = self.history[-LEVEL_WINDOWS:]
        self.pin(pool(recent, sensitivity.is_ratio))
        self.history = recent
        if len(recent) < sensitivity.baseline_windows:
            self.candidates = list(recent)

    def pin(self, level: Level | None) -> None:
        self.baseline, self.change, self.candidates, self.history = level, None, None, []
        self.test, self.early_test = ShiftTest(), ShiftTest()
        self.ended = None

    def _with_honest_error(self, sample: Sample) -> Sample:
        """Widen the error by the scatter of successive differences, which a change barely moves."""
        honest = sample._replace(std_error=sample.std_error * math.sqrt(max(self.scatter, 1)))
        if self.previous is not None:
            variance = sample.std_error**2 + self.previous.std_error**2
            surprise = (sample.value - self.previous.value) ** 2 / variance
            memory = min(self.windows_seen + 3, SCATTER_MEMORY_WINDOWS)
            self.scatter += (min(surprise, 9 * max(self.scatter, 1)) - self.scatter) / memory
        self.previous = sample
        self.windows_seen += 1
        return honest

    def _is_armed(self, sensitivity: Sensitivity) -> bool:
        needed = min(MIN_BASELINE_WINDOWS, sensitivity.baseline_windows)
        return self.candidates is None or len(self.candidates) > needed

    def _add_evidence(self, sample: Sample, sensitivity: Sensitivity) -> None:
        reference = self.change.after if self.change else self.baseline
        assert reference is not None
        cap = 1.1 * sensitivity.threshold / sensitivity.min_windows
        self.test.add(sample, reference, sensitivity.min_change, cap)
        if self.change is None:
            self.early_test.add(sample, reference, EARLY_SHARE * sensitivity.min_change, cap)
            if sensitivity.rises_only:
                self.test.fall.score = 0.0

    def _learn(self, sensitivity: Sensitivity) -> None:
        if self.change is not None:
            self._follow(self.change, sensitivity)
        elif self.candidates is not None:
            first = self.candidates[: sensitivity.baseline_windows]
            self.baseline = pool(first, sensitivity.is_ratio)
            if len(self.candidates) >= sensitivity.baseline_windows:
                self.candidates = None

    def _follow(self, change: Change, sensitivity: Sensitivity) -> None:
        change.after = pool(self.history[-LEVEL_WINDOWS:])
        if self._distance(change.after) > self._distance(change.farthest):
            change.farthest = change.after
        # Well inside the margin, so that a level near it does not open and end again and again.
        margin = self._margin(change.after, sensitivity)
        if self._distance(change.after) + change.after.std_error < margin / 2:
            change.after = change.farthest
            self._end_change(self.history[-1].start_ns)

    def _raise_alarm(self, sensitivity: Sensitivity) -> None:
        earlier = self.change
        before = earlier.after if earlier else self.baseline
        assert before is not None
        position, gradual = find_onset(self.history, before.value, self.test.strongest.windows)
        onset_ns = self.history[position].start_ns
        if earlier is None and position == 0 and len(self.history) == HISTORY_WINDOWS:
            early = self.early_test
            rose = self.test.strongest is self.test.rise
            onset_ns, gradual = min(onset_ns, (early.rise if rose else early.fall).since_ns), True

        # The window in which a step falls may blend both levels.
        since = self.history[position + 1 :] or self.history[position:]
        self.history = since[-MIN_BASELINE_WINDOWS:] if gradual else since
        after = pool(self.history[-LEVEL_WINDOWS:])
        self.test, self.early_test, self.candidates = ShiftTest(), ShiftTest(), None

        if earlier and self._is_back(after, sensitivity):
            self._end_change(onset_ns)
        elif earlier is None or (position >= SETTLED_WINDOWS and not gradual):
            if earlier:
                self._end_change(onset_ns)
            self.change = Change(onset_ns, gradual, before, after, farthest=after)
        else:
            earlier.after = after

    def _end_change(self, at_ns: int) -> None:
        self.ended, self.ended_ns, self.change = self.change, at_ns, None

    def _is_back(self, level: Level, sensitivity: Sensitivity) -> bool:
        assert self.baseline is not None
        is_lower = sensitivity.rises_only and level.value < self.baseline.value
        return is_lower or self._distance(level) < self._margin(level, sensitivity)

    def _distance(self, level: Level) -> float:
        assert self.baseline is not None
        return abs(level.value - self.baseline.value)

    def _margin(self, level: Level, sensitivity: Sensitivity) -> float:
        """How far a level may lie from the baseline and still be taken for it."""
        assert self.baseline is not None
        uncertainty = 3 * math.hypot(self.baseline.std_error, level.std_error)
        return max(sensitivity.min_change, uncertainty)
