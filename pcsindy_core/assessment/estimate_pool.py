"""Pool estimates of positive settings, and find where each one changes."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from pcsindy_core.assessment.estimate_sums import Sums, find_change, pooled, present_level
from pcsindy_core.assessment.interfaces import Pool
from pcsindy_core.assessment.records import Assessment, Plain, PresentSettings, SegmentRow
from pcsindy_core.assessment.segments import SEGMENT_NS

# A change is dated within this many estimates; older ones are kept only as sums.
RECENT = 30
# A relative error beyond this says too little to be worth a row, and is far from normal.
MAX_RELATIVE_ERROR = 0.1
# Noise-free data give errors far below the bias of any law.
LEAST_RELATIVE_ERROR = 3e-4
# A setting has a row while half of so many latest pieces gave it, and for good after that many did.
VOTES, ESTABLISHED = 12, 6


class Piece(NamedTuple):
    """Estimates from one span: (value, random error, error that pooling cannot average away)."""

    first_ns: int
    end_ns: int
    law: str
    estimates: Mapping[str, Sequence[float]]


def payload_of(pieces: Iterable[Piece], missing: Mapping[str, str] | None = None) -> Plain:
    """Evidence for an `EstimatePool`. `missing` says, by parameter, why it has no estimate."""
    rows = [
        [*piece[:3], {name: [*map(rounded, one)] for name, one in piece.estimates.items()}]
        for piece in pieces
    ]
    return {"pieces": rows, "missing": dict(missing or {})}


def rounded(value: float) -> float:
    """Evidence is kept for good, and further digits would only hold rounding errors."""
    return float(f"{value:.6g}")


class EstimatePool(Pool):
    """For evidence made by `payload_of`."""

    def take(self, evidence: SegmentRow) -> list[Assessment]:
        state, pieces = self.state, evidence.payload["pieces"]
        settings = state.setdefault("settings", {})
        # A quiet spell says less about what is missing than the last lively one did.
        if pieces or not settings:
            state["missing"] = evidence.payload["missing"]
        closed = []
        for first_ns, end_ns, law, estimates in pieces:
            for name in estimates.keys() - settings.keys():
                absences = [False] * min(state.get("pieces", 0), VOTES)
                settings[name] = {"series": [], "votes": absences, "is_established": False}
            state["pieces"] = state.get("pieces", 0) + 1
            for name in sorted(settings):
                self._vote(name, name in estimates)
            for name, (value, random_error, systematic_error) in sorted(estimates.items()):
                systematic_error = max(systematic_error / value, LEAST_RELATIVE_ERROR)
                one = Sums.of(first_ns, end_ns, law, value, random_error / value, systematic_error)
                if (ended := self._add(name, one)) and ended.error < MAX_RELATIVE_ERROR:
                    closed_at_ns = evidence.stretch_start_ns + SEGMENT_NS
                    closed.append(replace(_assessment(name, ended), closed_at_ns=closed_at_ns))
        return closed

    def present_settings(self) -> PresentSettings:
        rows = []
        for name, setting in sorted(self.state.get("settings", {}).items()):
            if not _is_real(setting):
                continue
            series = [Sums(*row) for row in setting["series"]]
            # A change that only the latest estimate shows is a row, but closes nothing yet.
            split = find_change(series, math.log1p(self.min_change), confirming=1)
            levels = [pooled(series[:split])] if split else []
            levels.append(present_level(series[split:]))
            rows += [_assessment(name, one) for one in levels if one.error < MAX_RELATIVE_ERROR]
        given = {row.parameter for row in rows}
        missing = {k: v for k, v in self.state.get("missing", {}).items() if k not in given}
        return PresentSettings(tuple(rows), missing)

    def _vote(self, name: str, is_given: bool) -> None:
        """A term that few segments show is one of chance, and so are its settings."""
        setting = self.state["settings"][name]
        setting["votes"] = votes = [*setting["votes"], is_given][-VOTES:]
        setting["is_established"] |= sum(votes) >= ESTABLISHED
        if not setting["is_established"] and not any(votes):
            del self.state["settings"][name]

    def _add(self, name: str, one: Sums) -> Sums | None:
        setting = self.state["settings"][name]
        series, ended = [*(Sums(*row) for row in setting["series"]), one], None
        split = find_change(series, math.log1p(self.min_change), confirming=2)
        if split and _is_real(setting):
            ended, series = pooled(series[:split]), series[split:]
        elif len(series) > RECENT:
            series = [pooled(series[:2], among=series), *series[2:]]
        setting["series"] = [list(sums) for sums in series]
        return ended


class OldEstimatePool(EstimatePool):
    """For the estimates of each segment that warehouse schemas 3 and 4 stored."""

    def take(self, evidence: SegmentRow) -> list[Assessment]:
        state, payload = self.state, evidence.payload
        state["fitted"] = payload.get("fitted") or state.get("fitted")
        # A Q–V slope was a droop only once a voltage loop had shown, by a χ² of 30.
        state["loop"] = max(state.get("loop", 0), 0) + payload.get("loop", 0)
        state["is_given"] = (
            state.get("is_given")
            or ("loop" not in payload and bool(payload["pieces"]))
            or state["loop"] > 30
        )
        closed = super().take(evidence)
        return closed if state["is_given"] else []

    def present_settings(self) -> PresentSettings:
        return PresentSettings(
            super().present_settings().assessments if self.state.get("is_given") else ()
        )

    def plots(self) -> dict[str, Plain]:
        fitted = self.state.get("fitted")
        is_open = fitted and self.state.get("settings")
        return {"frequency": {"coefficients": fitted["coefficients"]}} if fitted and is_open else {}

    def give_way(self, newer: PresentSettings, now_ns: int) -> list[Assessment]:
        """Closes the rows of the settings that newer statistics give, or have ruled out."""
        names = {row.parameter for row in newer.assessments}
        names |= {name for name, code in newer.codes.items() if not code.more_data_help}
        closed = [
            replace(row, closed_at_ns=now_ns)
            for row in self.present_settings().assessments
            if row.parameter in names
        ]
        for name in names:
            self.state.get("settings", {}).pop(name, None)
        return closed


def _is_real(setting: Plain) -> bool:
    return setting["is_established"] or 2 * sum(setting["votes"]) >= len(setting["votes"])


def _assessment(parameter: str, sums: Sums) -> Assessment:
    value, law = math.exp(sums.mean), max(sums.laws, key=sums.laws.__getitem__)
    return Assessment(parameter, sums.first_ns, sums.end_ns, value, value * sums.error, law)
