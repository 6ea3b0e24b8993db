"""One relation's segments since its last change, and the law that is fitted to all of them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from pcsindy_core.assessment import changes
from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.records import Assessment, Inactivity, Plain, PresentSettings
from pcsindy_core.assessment.relations.base import Reading, Relation, Statistics
from pcsindy_core.assessment.retention import HALF_POOL, retained, weight_of
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices.grid_support import scale_of
from pcsindy_core.estimators.dynamics.settings import Dynamics
from pcsindy_core.estimators.field.law import Law, rate_of
from pcsindy_core.estimators.field.proof import Measure
from pcsindy_core.estimators.field.selection import Start
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.results import Mode
from pcsindy_core.signals import NS_PER_S

# The law is fitted again when the data have grown by this factor, or by the second once each new
# segment would show a change by itself. At the latest, that is after so many segments.
GROWTH_OF, LONGEST_WAIT = {False: 1.25, True: 3.0}, 120
# New data are tested once they have this weight.
TESTED_WEIGHT = 0.2
# One segment shows no lag that is slower than this.
QUICK_LAG_S = 10.0
# A straight line that predicts each part of its data this well needs no further proof.
SURE_ERROR = 0.03
EARLIEST_NS = -(2**63)


class RelationPool:
    """`state` is plain data, changed in place. `segment` gives the statistics of a start."""

    def __init__(
        self,
        relation: Relation,
        min_change: float,
        state: Plain,
        segment: Callable[[int], Statistics],
    ) -> None:
        self.relation, self.min_change = relation, min_change
        self.state, self._segment = state, segment
        self._test = changes.ChangeTest(
            relation.parameters[0], min_change, shares_errors=relation.mode is Mode.FORMING
        )
        # Of each segment: its start, its weight, and its excitations.
        self._kept: list[list] = state.setdefault("segments", [])
        # By setting: [start, end, value, random error, systematic error, law, slow term] of the
        # data that have left the pool, and the same of those in it. Older rows lack the last.
        self._earlier: dict[str, list] = state.setdefault("earlier", {})
        self._found: dict[str, list] = state.setdefault("found", {})
        # By setting: its value when it last had one.
        self._last: dict[str, float] = state.setdefault("last", {})

    @property
    def starts_ns(self) -> list[int]:
        return [start_ns for start_ns, *_ in self._kept]

    def take(self, start_ns: int) -> list[Assessment]:
        """Returns the assessments that this segment closes."""
        state, means = self.state, self._segment(start_ns).means
        if not (usable := self.relation.usable(means)).any():
            return []
        if self._kept and self._segment(self._kept[-1][0]).means.step_s != means.step_s:
            self._restart(start_ns)
        excitations, weight = (
            self.relation.excitations(means, self._last),
            weight_of(int(usable.sum())),
        )
        known = np.sum([each for *_, each in self._kept], axis=0)
        self._kept.append([start_ns, weight, excitations])
        state["end_ns"] = means.time_ns(means.numbers[usable][-1] + 1)
        state["weight"] = state.get("weight", 0.0) + weight
        state["untested"] = state.get("untested", 0.0) + weight
        closed = []
        is_due = state["weight"] >= state.get("due", 0)
        # One side of a curve may be sharp while the other waits for data.
        is_open = any(
            code in (Code.TOO_QUIET, Code.NOT_PREDICTED)
            for name, (code, _) in state.get("reasons", {}).items()
            if name in self.relation.slopes
        )
        is_news = self.relation.is_seldom_excited and np.any(
            np.array(excitations)
            > (GROWTH_OF[state.get("is_sharp", False) and not is_open] - 1) * known
        )
        if state["untested"] > TESTED_WEIGHT or len(self._kept) < 3:
            if is_due or is_news or self._is_surprised():
                closed = self._refit(start_ns + SEGMENT_NS)
            state["untested"] = 0.0
        for row in () if state.get("is_suspect") else self._found.values():
            row[1] = state["end_ns"]
        self._kept[:] = retained(self._kept, self.relation.group_segments)
        return closed

    def present_settings(self) -> PresentSettings:
        present = self._present()
        rows = [_assessment(name, row) for name, row in sorted(present.items())]
        given = {row.parameter for row in rows}
        reasons = {
            name: why for name, why in self.state.get("reasons", {}).items() if name not in given
        }
        return PresentSettings(
            tuple(rows),
            {name: text for name, (_, text) in reasons.items()}
            | ({"hint": "; ".join(hints)} if (hints := self.state.get("hints")) else {}),
            {name: Inactivity(*idle) for name, idle in self.state.get("idle", {}).items()},
            {name: Code(code) for name, (code, _) in reasons.items()},
            {name: row[4] for name, row in present.items()},
            frozenset(self.state.get("unproven", ())).difference(self._earlier),
        )

    def _present(self) -> dict[str, list]:
        names = self._earlier.keys() | self._found.keys()
        return {name: _joined(self._earlier.get(name), self._found.get(name)) for name in names}

    def _data(self, from_ns: int = EARLIEST_NS, until_ns: int = -EARLIEST_NS) -> Statistics | None:
        from_ns = max(from_ns, self.state.get("from_ns", EARLIEST_NS))
        starts_ns = [t for t in self.starts_ns if from_ns - SEGMENT_NS < t < until_ns]
        if not starts_ns:
            return None
        parts = [self._segment(start_ns) for start_ns in starts_ns]
        means = Means.joined([part.means for part in parts])
        whole = (
            part
            for t, part in zip(starts_ns, parts, strict=True)
            if from_ns <= t <= until_ns - SEGMENT_NS
        )
        means = means.part(slice(means.place_of(from_ns), means.place_of(until_ns)))
        return (
            Statistics(
                means, [one for part in whole for one in part.spectra], parts[-1].other_clocks
            )
            if len(means)
            else None
        )

    def _read(self, data: Statistics | None, start: Start | None = None) -> Reading:
        with np.errstate(all="ignore"):
            return self.relation.read(data, start, self._last) if data else Reading()

    def _is_surprised(self) -> bool:
        """Whether the law fails to predict the data that came since it was last tested."""
        state, count, weight = self.state, 0, 0.0
        while weight < state["untested"] - 1e-9 and count < len(self._kept):
            count += 1
            weight += self._kept[-count][1]
        data = self._data(self._kept[-count][0])
        if (
            not self._found
            or "law" not in state
            or not data
            or not (trace := self.relation.trace(data.means, state["step_s"]))
        ):
            return False
        law = _law(state["law"])
        if list(trace.covariates) != state["covariates"]:
            return False
        found = changes.surprise(
            trace, law, state["unknowns"], tuple(state["shares"]), state["has_period"]
        )
        patience = state.get("patience", 1)
        is_large = found.share > self.min_change / 2 * math.sqrt(patience)
        # A change that no one segment proves adds up over several.
        state["surprise"] = max(
            state.get("surprise", 0) + is_large * found.chi_square - changes.USUAL_SURPRISE, 0
        )
        is_surprised = state["surprise"] > changes.SUSPICIOUS * patience - changes.USUAL_SURPRISE
        # A law that is only near would surprise again and again.
        state["patience"] = max(patience * (2 if is_surprised else 0.97), 1)
        return is_surprised

    def _refit(self, now_ns: int) -> list[Assessment]:
        state, data = self.state, self._data()
        if data and state["weight"] < state.get("dynamics_due", 0):
            data = replace(data, dynamics=Dynamics.of_plain(state["dynamics"]))
        reading, span_ns, closed = self._read_pool(data), self._span_ns(data), []
        state["is_suspect"], state["surprise"] = False, 0.0
        if reading.proof and (split_ns := self._suspect_split_ns(reading)) is not None:
            sides = self._data(until_ns=split_ns), self._data(split_ns)
            before_ns, after_ns = (span_ns[0], split_ns), self._span_ns(sides[1])
            before, after = self._test.read_sides(
                self._side(sides[0], before_ns),
                self._side(sides[1], after_ns),
                reading,
            )
            # If few data precede the split, more data after it would not change the answer.
            is_final = after_ns[1] - split_ns >= 2 * (split_ns - span_ns[0])
            if self._test.has_changed(before, after):
                closed = self._enter(before, before_ns, now_ns)
                if why := self.relation.is_other_equipment(before, after):
                    state["withheld"] = list(why)
                self._restart(split_ns)
                reading, span_ns = after, after_ns
            elif is_final:
                state["cleared_ns"] = split_ns
            elif before.settings and not self._test.agree(before, after):
                # The earlier data stand alone until the later ones tell.
                reading, span_ns, state["is_suspect"] = before, before_ns, True
        closed += self._enter(reading, span_ns, now_ns)
        if reading.dynamics is None:
            state["dynamics_due"] = 0
        elif not data or reading.dynamics is not data.dynamics:
            state["dynamics"] = asdict(reading.dynamics)
            # Their errors are soon mostly systematic, so that more data change little.
            weight = state["weight"]
            state["dynamics_due"] = max(_tripled(weight), min(weight**2, weight + LONGEST_WAIT))
        state["due"] = state["weight"] + self._wait(reading, span_ns[1])
        return closed

    def _read_pool(self, data: Statistics | None) -> Reading:
        """From the last law, unless it gave nothing, or a search from a fresh start is due."""
        state, start = self.state, None
        if "law" in state and self._found:
            start = Start(_law(state["law"]), tuple(state["shares"]))
            if state["is_sharp"]:
                state["search_due"] = _tripled(state["weight"])
            if state["weight"] < state.get("search_due", 0):
                return self._read(data, start)
        state["search_due"] = _tripled(state["weight"])
        fresh = self._read(data)
        lost = (self._found.keys() & set(self.relation.slopes)) - fresh.settings.keys()
        if start and (lost or not fresh.settings):
            return max(self._read(data, start), fresh, key=lambda one: len(one.settings))
        return fresh

    def _wait(self, reading: Reading, end_ns: int) -> float:
        """The weight of further data after which the law is fitted again."""
        state = self.state
        if state["is_suspect"]:
            waited = sum(weight for start_ns, weight, _ in self._kept if start_ns >= end_ns)
            return (GROWTH_OF[False] - 1) * waited
        # Where nothing has shown, only more excited data can change that, and those are fitted at
        # once.
        is_idle = (
            self.relation.is_seldom_excited
            and not reading.settings
            and Code.NOT_PREDICTED not in {code for code, _ in reading.reasons.values()}
        )
        growth = GROWTH_OF[state["is_sharp"] or is_idle] - 1
        return min(growth * state["weight"], LONGEST_WAIT if state["is_sharp"] else HALF_POOL)

    def _side(self, data: Statistics | None, span_ns: tuple[int, int]) -> changes.Side:
        duration_s = max((span_ns[1] - span_ns[0]) / NS_PER_S, 1)
        return changes.Side(partial(self._read, data), duration_s)

    def _suspect_split_ns(self, reading: Reading) -> int | None:
        """Where a setting may have changed, unless that place has been cleared."""
        split_s = changes.suspect_split(reading, self.min_change)
        if split_s is None and (shares := self._sharper_shares(reading)):
            split_s = changes.suspect_split(reading, self.min_change, shares)
        if split_s is None:
            return None
        split_ns = round(split_s * 1000) * (NS_PER_S // 1000)
        is_cleared = abs(split_ns - self.state.get("cleared_ns", EARLIEST_NS)) < SEGMENT_NS
        return None if is_cleared else split_ns

    def _sharper_shares(self, reading: Reading) -> list[float] | None:
        """Those of the disturbance in the sharpest reading so far, if this one is much vaguer."""
        error = self._test.main_error(reading)
        least, shares = self.state.get("sharpest", (0, None))
        if reading.proof and error < (least or math.inf):
            self.state["sharpest"] = [error, list(map(float, reading.proof.fit.disturbance.shares))]
        return shares if error > changes.BLURRED * least else None

    def _span_ns(self, data: Statistics | None) -> tuple[int, int]:
        numbers = data.means.numbers[self.relation.usable(data.means)] if data else np.empty(0)
        if not data or not len(numbers):
            return self.state["end_ns"], self.state["end_ns"]
        return data.means.time_ns(numbers[0]), data.means.time_ns(numbers[-1] + 1)

    def _enter(self, reading: Reading, span_ns: tuple[int, int], now_ns: int) -> list[Assessment]:
        """Make this the pool's reading, and close what it shows to have changed."""
        state, closed = self.state, []
        first_ns = state["first_ns"] = min(state.get("first_ns", span_ns[0]), span_ns[0])
        settings, reasons = reading.settings, reading.reasons
        if "withheld" in state:
            settings, reasons = (
                {},
                dict.fromkeys(self.relation.parameters, Reason(*state["withheld"])),
            )
        for name, row in list(self._earlier.items()):
            new = settings.get(name)
            is_gone = name in reading.idle or "withheld" in state
            is_same_law = row[6:] == [reading.slow_term]
            if is_gone or (new and self._test.differs(name, Measure(*row[2:5]), new, is_same_law)):
                closed.append(_assessment(name, self._earlier.pop(name), now_ns))
        # A curve has more ways to fit by chance than a line, so it must hold on later data too.
        is_plain = not reading.proof or not reading.proof.fit.law.sides
        state["unproven"] = [
            name
            for name, one in settings.items()
            if not (is_plain and one.error < SURE_ERROR * scale_of(name, one.value))
            and not (
                name in self._found
                and self._found[name][1] <= span_ns[1]
                and self._test.is_near(name, Measure(*self._found[name][2:5]), one)
            )
        ]
        self._found.clear()
        self._found |= {
            name: [first_ns, span_ns[1], *map(float, one), reading.law, reading.slow_term]
            for name, one in settings.items()
        }
        self._last |= {name: float(one.value) for name, one in settings.items()}
        since = {name: since_ns for name, (since_ns, _) in state.get("idle", {}).items()}
        # A function stays stopped until it is seen to act, however quiet the grid becomes.
        idle = {
            name: one
            for name, one in state.get("idle", {}).items()
            if name not in settings
            and reasons.get(name, Reason(Code.NOT_PREDICTED, "")).code is not Code.NOT_PREDICTED
        }
        state["idle"] = idle | {
            name: [since.get(name, first_ns), text] for name, text in reading.idle.items()
        }
        state["reasons"] = {name: [str(code), text] for name, (code, text) in reasons.items()}
        state["hints"] = list(reading.hints)
        state["picture"] = reading.plot or (state.get("picture", {}) if self._earlier else {})
        state["is_sharp"] = False
        state.pop("law", None)
        if reading.proof and reading.proof.fit.law.gains:
            fit = reading.proof.fit
            state["law"], state["unknowns"] = asdict(fit.law), fit.unknowns
            state["step_s"], state["has_period"] = fit.trace.step_s, bool(fit.disturbance.period_s)
            state["covariates"] = list(fit.trace.covariates)
            state["shares"] = list(map(float, fit.disturbance.shares))
            shares = [
                settings[n].random_error / scale_of(n, settings[n].value)
                for n in reading.quantities
                if n in settings and scale_of(n, settings[n].value) == settings[n].value
            ]
            is_quick = (
                all(rate_of(fit.law.shape[name]) > 1 / QUICK_LAG_S for name in fit.law.lags)
                or "restoration_s" in settings
            )
            is_proven = reading.quantities.keys().isdisjoint(state["unproven"])
            state["is_sharp"] = (
                bool(shares)
                and is_quick
                and is_proven
                and min(shares) * math.sqrt(state["weight"]) < self.min_change
            )
        return closed

    def _restart(self, from_ns: int) -> None:
        """Set the data before this time aside, and keep what they said of each setting."""
        self._earlier |= self._present()
        self._found.clear()
        self._kept[:] = [one for one in self._kept if one[0] + SEGMENT_NS > from_ns]
        for key in ("first_ns", "law", "patience", "is_sharp", "sharpest", "search_due"):
            self.state.pop(key, None)
        self.state |= {"from_ns": from_ns, "due": 0, "weight": sum(one[1] for one in self._kept)}


def _tripled(weight: float) -> float:
    return weight + min((GROWTH_OF[True] - 1) * weight, LONGEST_WAIT)


def _law(plain: Plain) -> Law:
    return Law(tuple(plain["terms"]), plain["shape"], plain["is_stepped"])


def _joined(earlier: Sequence | None, later: Sequence | None) -> list:
    """Two rows of one setting as one, each weighed by its precision."""
    if not earlier or not later:
        return list(earlier or later or ())
    weights = np.array([math.hypot(*row[3:5]) ** -2 for row in (earlier, later)])
    weights /= weights.sum()
    value, _, systematic = weights @ np.array([earlier[2:5], later[2:5]])
    random = math.hypot(weights[0] * earlier[3], weights[1] * later[3])
    return [earlier[0], later[1], float(value), random, float(systematic), *later[5:]]


def _assessment(name: str, row: Sequence, closed_at_ns: int | None = None) -> Assessment:
    start_ns, end_ns, value, random, systematic, law = row[:6]
    return Assessment(
        name, start_ns, end_ns, value, math.hypot(random, systematic), law, closed_at_ns
    )
