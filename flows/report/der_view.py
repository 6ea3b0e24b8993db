"""One DER's part of the report, as values for its template."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import cycle
from typing import NamedTuple

import numpy as np

from data_contracts.channels import CHANNELS
from flows.report import charts
from flows.report.canvas import Chart
from flows.report.laws import laws_of
from flows.report.rendering import render
from flows.report.settings import Settings
from flows.report.tally import Tally
from flows.warehouse.output.report_queries import Conclusions, Row
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import FUNCTIONS
from pcsindy_core.drift.alerts import Kind, State
from pcsindy_core.metrics import correlation, norm_ratio
from pcsindy_core.quantities import shown_unit, with_interval
from pcsindy_core.signals import FloatArray


class Figure(NamedTuple):
    title: str
    chart: Chart
    unit: str = ""
    alerted: bool = False
    x_label: str = ""


@dataclass(frozen=True)
class XiTable:
    """Ξ of one window beside the reference's, with the paper's two measures."""

    reference_name: str
    identified: FloatArray
    reference: FloatArray
    correlation: FloatArray
    norm_ratio: FloatArray


class DerView:
    def __init__(
        self, settings: Settings, conclusions: Conclusions, tally: Tally, sample: Row
    ) -> None:
        self.der, self.device, self.settings = settings.der, device_for(settings.der), settings
        self.response, self.window = sample["response"], sample["window"]
        self._tally, self._alerts, self._baselines = (
            tally,
            conclusions.alerts,
            conclusions.baselines,
        )
        self.baseline = {row["parameter"]: row["value"] for row in self._baselines}
        self._open = [alert for alert in self._alerts if alert["state"] == State.OPEN]
        self.open_kinds = list(dict.fromkeys(alert["kind"] for alert in self._open))
        self.alerted = {alert["parameter"] for alert in self._open}
        self.windows = {s: int(n.sum()) for s, n in tally.statuses(self.der.name).items()}
        modes = {mode: int(n.sum()) for mode, n in tally.modes(self.der.name).items()}
        self.mode_shares = {mode: count / sum(modes.values()) for mode, count in modes.items()}
        self.reasons = [
            row | {"example": settings.plain(row["example"])}
            for row in tally.reasons(self.der.name)
        ]
        self.laws = list(laws_of(settings))
        self.noise_colours = dict(zip(tally.noise(self.der.name), cycle(charts.CHANNEL_COLOURS)))

    def remark(self) -> str:
        """What the estimator said of the last usable window, such as why it left something out."""
        last = self._tally.last_usable(self.der.name)
        return self.settings.plain(last.reason) if last else ""

    def curves(self) -> list[Figure]:
        return [self._curve(name) for name in self.settings.plots()]

    def step_figure(self) -> Figure | None:
        response = self.settings.step_response()
        if response is None:
            return None
        title, x_label = "Response to a step of frequency", "Time after the step"
        chart = charts.step_chart(*response)
        return Figure(title, chart, "% of the final change of power", x_label=x_label)

    def mode_figure(self) -> Figure:
        return Figure(
            "Modes", charts.mode_chart(self._tally.timeline, self._tally.modes(self.der.name))
        )

    def histories(self) -> list[Figure]:
        """A chart for each setting that windows give, or that has changed."""
        estimates, settings = self._tally.estimates(self.der.name), self.settings
        skipped = set(settings.restatements)
        if all(parameter.name in estimates for parameter in self.device.parameters):
            skipped |= {parameter.name for parameter in self.device.derived_parameters}
        return [
            self._history(name, self._tally, estimates.get(name))
            for name in settings.parameters
            if name not in skipped
            and (name in estimates or len(settings.assessments.get(name, ())) > 1)
        ]

    def status_figure(self, tally: Tally) -> Figure | None:
        counts = tally.statuses(self.der.name)
        if not counts:
            return None
        return Figure("Windows by status", charts.status_chart(tally.timeline, counts))

    def noise_figure(self, tally: Tally) -> Figure | None:
        levels = tally.noise(self.der.name)
        channels = [(self.noise_colours[name], values) for name, values in levels.items()]
        if not channels:
            return None
        spans_ns = self._spans_ns(a for a in self._alerts if a["kind"] == Kind.SENSOR_DEGRADED)
        chart = charts.noise_chart(tally.timeline, channels, spans_ns)
        alerted = Kind.SENSOR_DEGRADED in self.open_kinds
        return Figure("Sensor noise", chart, "against its level at the start", alerted)

    def alert_figure(self, alert: Row, close_up: Tally) -> Figure | None:
        """The chart of what an alert is about."""
        name = alert["parameter"]
        if name is None:
            return self.status_figure(close_up)
        if alert["kind"] == Kind.SENSOR_DEGRADED:
            return self.noise_figure(close_up)
        for key in self.settings.plots().keys() & FUNCTIONS.keys():
            is_own = name == key or name in FUNCTIONS[key].parameters
            shows = alert["kind"] == Kind.NAMEPLATE_DEVIATION and name != FUNCTIONS[key].response
            if is_own and shows:
                return self._curve(key)
        estimates = close_up.estimates(self.der.name).get(name)
        if estimates is None and name not in self.settings.assessments:
            return None
        return self._history(name, close_up, estimates)

    def unit_of(self, name: str | None) -> str:
        """The unit of a parameter or of a channel's noise."""
        if name is not None and name in CHANNELS:
            return CHANNELS[name].unit
        parameter = self.settings.parameters.get(name or "")
        return shown_unit(parameter.unit) if parameter else ""

    def window_html(self, method: str) -> str:
        """Kept in the sample, and drawn again when its reference changes."""
        basis = [self.baseline, bool(self.settings.present), self.remark()]
        if self.window.get("basis") != basis:
            self.window |= {"basis": basis, "html": render("window.html", view=self, method=method)}
        return self.window["html"]

    def window_estimates(self) -> list[tuple[str, str]]:
        found = self.window["estimates"]
        return [
            (self.settings.title(name), f"{with_interval(*found[name])} {self.unit_of(name)}")
            for name in self.settings.parameters
            if name in found
        ]

    def xi_table(self) -> XiTable:
        identified = self.device.xi(
            {n: value for n, (value, _) in self.window["estimates"].items()}
        )
        from_baseline = self.baseline.keys() - self.der.nameplate.keys()
        sources = {"nameplate": self.der.nameplate, "baseline": from_baseline}
        name = " and ".join(name for name, values in sources.items() if values)
        reference = self.device.xi(self.baseline | dict(self.der.nameplate))
        measures = correlation(identified, reference), norm_ratio(identified, reference)
        return XiTable(name, identified, reference, *measures)

    def _curve(self, name: str) -> Figure:
        plot = self.settings.plots()[name]
        own = {name, *(FUNCTIONS[name].parameters if name in FUNCTIONS else ())}
        chart = charts.curve_chart(
            np.array(plot["points"]).reshape(-1, 2),
            plot["found"],
            plot.get("required", []),
        )
        alerted = bool(own & self.alerted)
        return Figure(plot["title"], chart, plot["y_label"], alerted, plot["x_label"])

    def _history(
        self, name: str, tally: Tally, estimates: tuple[FloatArray, FloatArray] | None
    ) -> Figure:
        about = (
            a for a in self._alerts if a["parameter"] == name or a["kind"] == Kind.MODEL_MISMATCH
        )
        (shown, factor), declared = self.settings.shown_as(name), self.der.nameplate.get(name)

        def scaled(row: Row) -> Row:
            return row | {key: factor * row[key] for key in row.keys() & {"value", "std_error"}}

        chart = charts.setting_chart(
            tally.timeline,
            list(map(scaled, self.settings.assessments.get(name, []))),
            estimates and (factor * estimates[0], factor * estimates[1]),
            [scaled(row) for row in self._baselines if row["parameter"] == name],
            declared and factor * declared,
            self._spans_ns(about),
        )
        return Figure(self.settings.title(name), chart, self.unit_of(shown), name in self.alerted)

    def _spans_ns(self, alerts: Iterable[Row]) -> list[tuple[int, int]]:
        end_ns = self._tally.timeline.end_ns
        return [(alert["onset_ns"], alert["closed_at_ns"] or end_ns) for alert in alerts]
