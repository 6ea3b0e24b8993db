"""What is known of one DER's settings, in the words and units in which people give them."""

import json
import re
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

import numpy as np

from data_contracts.channels import CHANNELS
from flows.report.rendering import label, number
from flows.warehouse.output.report_queries import Conclusions, Row
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.devices import device_for
from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.devices.grid_support import FUNCTIONS
from pcsindy_core.devices.wording import parameters_of
from pcsindy_core.drift.alerts import Course, Kind, State
from pcsindy_core.quantities import Z_95, shown_unit, with_interval
from pcsindy_core.signals import Der, FloatArray

# Stands for the verdict on an assessment that an alert has overtaken.
CHANGED = "changed"
_KEY = re.compile(r"(?<![`\w])[a-z]+(?:_[a-z0-9]+)+(?![`\w])")
_CHANNEL = re.compile(rf"\b(?:{'|'.join(CHANNELS)})\b")


@dataclass(frozen=True)
class SettingRow:
    """One setting, or one declared function. Texts are empty where nothing is known."""

    name: str
    title: str
    found: str = ""
    # The same value in another customary unit.
    restated: str = ""
    since_ns: int | None = None
    declared: str = ""
    outcome: str = ""
    detail: str = ""


class Settings:
    def __init__(self, der: Der, conclusions: Conclusions) -> None:
        self.der, self.parameters = der, parameters_of(der)
        self.assessments: dict[str, list[Row]] = defaultdict(list)
        for row in conclusions.assessments:
            if row["parameter"] in self.parameters:
                self.assessments[row["parameter"]].append(row)
        present_settings = next(iter(conclusions.standings), {})
        self._missing, self._inactive, self._plots = (
            json.loads(present_settings.get(part, "{}"))
            for part in ("missing", "inactive", "pictures")
        )
        # A closed assessment is of a value that no longer holds.
        latest = (rows[-1] for rows in self.assessments.values())
        self.present = {
            row["parameter"]: row
            for row in latest
            if row["closed_at_ns"] is None and row["parameter"] not in self._inactive
        }
        self._overtaken = set()
        for alert in conclusions.alerts:
            if _overtakes(alert, self.present.get(name := alert["parameter"])):
                self._overtaken.add(name)
                self.present[name] = self.present[name] | {
                    "value": alert["after"],
                    "std_error": (alert["after_high"] - alert["after_low"]) / (2 * Z_95),
                    "span_start_ns": alert["onset_ns"],
                }
        self.values = {name: row["value"] for name, row in self.present.items()}
        self._verdicts = {row["parameter"]: row for row in conclusions.verdicts}
        # By parameter: the name under which it is shown, and the factor.
        self._shown_as = {
            source: (name, factor)
            for name, (source, factor) in device_for(der).restatements.items()
        }
        self.restatements = {name for name, _ in self._shown_as.values()}
        self.rows = self._rows()

    def shown_as(self, name: str) -> tuple[str, float]:
        """The parameter in its customary unit, as a droop is in percent, and the factor to that."""
        return self._shown_as.get(name, (name, 1.0))

    def hints(self) -> list[str]:
        """What the data suggest of the DER as a whole, such as that it is of another kind."""
        return [self.plain(text) for key, text in self._missing.items() if not self.title(key)]

    def undetermined(self) -> dict[str, list[str]]:
        """By reason, the titles of the settings that have no row."""
        told = {row.name for row in self.rows}
        titles: dict[str, list[str]] = defaultdict(list)
        for name in self.parameters:
            if name in self._missing and name not in told | self.restatements:
                titles[self.plain(self._missing[name])].append(self.title(name))
        return titles

    def plots(self) -> dict[str, dict[str, Any]]:
        """The curves that its assessments have to show, by name."""
        every = (pair for plots in self._plots.values() for pair in plots.items())
        return {name: one for name, one in every if isinstance(one, dict) and one.get("points")}

    def coefficients(self) -> dict[str, float] | None:
        """Those of the frequency law as it was fitted, if the DER has such a law."""
        return self._plots.get("frequency", {}).get("coefficients")

    def step_response(self) -> FloatArray | None:
        """The power after a step of frequency, with no law assumed: times, shares and errors."""
        plot = self._plots.get("frequency", {}).get("step_response")
        if not plot:
            return None
        rows = np.array([plot[key] for key in ("time_s", "share", "std_error")], float)
        rows = rows[:, np.isfinite(rows).all(axis=0) & (rows[0] > 0)]
        return rows if rows.shape[1] > 1 else None

    def title(self, name: str) -> str:
        """Empty for what is neither a parameter nor a function."""
        if name in self.parameters:
            return self.parameters[name].title or label(name)
        return FUNCTIONS[name].title if name in FUNCTIONS else ""

    def plain(self, text: str, subject: str | None = None) -> str:
        """A sentence with titles for keys. It may start with the key of its `subject`."""
        if subject and text.startswith(f"{subject} "):
            text = (self.title(subject) or label(subject)) + text.removeprefix(subject)
        text = _KEY.sub(lambda key: _within_sentence(self.title(key[0])) or key[0], text)
        first_word = text.partition(" ")[0]
        return text if "_" in first_word else text[:1].upper() + text[1:]

    def headline(self, alert: Row) -> str:
        """An alert's message. It only describes channels, so they too lose their keys."""
        text = self.plain(alert["message"], alert["parameter"])
        if alert["parameter"] not in CHANNELS:
            return text
        return _CHANNEL.sub(lambda key: _within_sentence(label(key[0])), text)

    def _rows(self) -> list[SettingRow]:
        known = self.present.keys() | self._verdicts.keys() | self._inactive.keys()
        names = [name for name in self.parameters if name in known - self.restatements]
        names.sort(key=lambda name: name not in self._shown_as)
        rows = [self._setting(name) for name in names]
        rows += [self._function(name) for name in FUNCTIONS if name in self._verdicts]
        if labels := [name for name in self._verdicts if not self.title(name)]:
            title, detail = "Other labels of its file", ", ".join(labels)
            rows.append(SettingRow("", title, outcome=Outcome.NOT_VERIFIED, detail=detail))
        return rows

    def _setting(self, name: str) -> SettingRow:
        shown, factor = self.shown_as(name)
        suffix = shown_unit(self.parameters[shown].unit)
        verdict = self._verdicts.get(name) or self._verdicts.get(shown) or {}
        found, restated, since_ns, detail = "", "", None, verdict.get("detail", "")
        if name in self._inactive:
            found, (since_ns, detail) = "does not act", self._inactive[name]
        elif row := self.present.get(name):
            value, error, since_ns = row["value"], row["std_error"], row["span_start_ns"]
            found = f"{with_interval(factor * value, factor * error)} {suffix}"
            if name == DROOP and value == 0:
                restated = "isochronous"
            elif shown != name:
                restated = f"{with_interval(value, error)} {self.parameters[name].unit}"
        outcome = verdict.get("outcome", "")
        if name in self._overtaken:
            outcome = outcome and CHANGED
            detail = (
                "this is its alert's value: the change is too new or too gradual to be assessed"
            )
        declared = self.der.nameplate.get(name)
        return SettingRow(
            name,
            self.title(name),
            found.strip(),
            restated,
            since_ns,
            "" if declared is None else f"{number(factor * declared, trim=True)} {suffix}".strip(),
            outcome,
            self.plain(detail),
        )

    def _function(self, name: str) -> SettingRow:
        verdict = self._verdicts[name]
        outcome, is_enabled = verdict["outcome"], bool(verdict["declared"])
        found = {Outcome.AGREES: is_enabled, Outcome.DIFFERS: not is_enabled}
        return SettingRow(
            name,
            self.title(name),
            "" if outcome not in found else "acts" if found[outcome] else "does not act",
            since_ns=verdict["since_ns"],
            declared="enabled" if is_enabled else "disabled",
            outcome=outcome,
            detail=self.plain(verdict["detail"]),
        )


def _overtakes(alert: Row, assessment: Row | None) -> bool:
    """Whether the assessment mixes old values with the new one, which windows find sooner."""
    if (alert["kind"], alert["state"]) != (Kind.PARAMETER_DRIFT, State.OPEN):
        return False
    if assessment is None or alert["course"] == Course.STOPPED:
        return False
    value, margin = assessment["value"], Z_95 * assessment["std_error"]
    spans_onset = assessment["span_start_ns"] < alert["onset_ns"] - SEGMENT_NS // 2
    agree = alert["after_low"] - margin <= value <= alert["after_high"] + margin
    return not agree and (spans_onset or alert["course"] == Course.CREPT)


def _within_sentence(title: str) -> str:
    """Lower case, except for an abbreviation such as PLL or Q–V."""
    return title[:1].lower() + title[1:] if title[1:2].islower() else title
