"""What each microgrid of a simulated archive is, and how it is recorded."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from datetime import UTC, datetime
from typing import Any, Literal

from pcsindy_core.errors import UsageError
from pcsindy_core.signals import NS_PER_S, Der, Signals
from pcsindy_core.simulation import (
    FIELD_CHANNELS,
    Event,
    Excitation,
    Microgrid,
    PmuFault,
    Site,
    measure,
    paper_microgrid,
    polled,
    simulate,
)
from pcsindy_core.simulation.grid_support import (
    Feeder,
    SupportingUnit,
    SupportSettings,
    record_unit,
)
from pcsindy_core.simulation.simulator import LONG_RUN_RATE_HZ, simulation_rate_hz

# A microgrid is simulated in memory, at about 100 bytes per converter and step.
MOST_CONVERTER_STEPS = 40_000_000
SHORT_RUN_S, SHORT_RUN_RATE_HZ = 60, 1200
# Far more excited than a large grid, so that minutes exercise every setting.
BUSY_FEEDER = Feeder(frequency_rms_hz=0.05, voltage_rms_pu=0.03, wander_s=15)


@dataclass(frozen=True)
class RecordingPlan:
    """How the archive's microgrids are excited, measured and filed."""

    duration_s: float = 13
    rate_hz: int = 120
    noise: str = "field"
    seed: int = 0
    excitation: Excitation = field(default_factory=Excitation)
    measured_at: str = "controller"
    pmu_class: Literal["P", "M"] = "P"
    file_format: Literal["csv", "parquet"] = "parquet"
    file_s: int = 600
    start: datetime = datetime(2026, 1, 5, tzinfo=UTC)
    channels: tuple[str, ...] | None = None

    @property
    def start_ns(self) -> int:
        return round(self.start.timestamp()) * NS_PER_S

    @property
    def simulation_rate_hz(self) -> int:
        """A multiple of the frame rate; a coarser one for long runs, to save time and memory."""
        is_short = self.duration_s <= SHORT_RUN_S
        return simulation_rate_hz(self.rate_hz, SHORT_RUN_RATE_HZ if is_short else LONG_RUN_RATE_HZ)

    def check_size(self, der_count: int) -> None:
        longest_s = MOST_CONVERTER_STEPS / (der_count * self.simulation_rate_hz)
        if not self.duration_s <= longest_s:
            raise UsageError(
                f"a microgrid of {der_count} DERs can be simulated for {longest_s:.0f} s at most; "
                "shorten the duration, or use more microgrids"
            )


@dataclass(frozen=True)
class Recorded:
    """A microgrid's recordings, what is true of it, and by DER any settings file's text."""

    ders: Sequence[Der]
    signals: Mapping[str, Signals]
    truth: dict[str, Any]
    settings_files: Mapping[str, str] = field(default_factory=dict)


@dataclass(frozen=True)
class Scenario:
    """A microgrid under the plan's excitation, and what happens to it."""

    name: str
    microgrid: Microgrid = field(default_factory=paper_microgrid)
    events: Sequence[Event] = ()
    faults: Sequence[PmuFault] = ()

    def record(self, plan: RecordingPlan, seed: int) -> Recorded:
        plan.check_size(len(self.microgrid.converters))
        truth = simulate(
            self.microgrid,
            plan.duration_s,
            events=self.events,
            excitation=plan.excitation,
            seed=seed,
            rate_hz=plan.simulation_rate_hz,
        )
        signals = measure(
            truth,
            plan.rate_hz,
            plan.noise,
            seed,
            measured_at=plan.measured_at,
            channels=plan.channels,
            pmu_class=plan.pmu_class,
            faults=self.faults,
        )
        known = {
            "parameters": truth.parameters(0),
            "final_parameters": truth.parameters(truth.duration_s),
            "laws": {c.name: type(c).__name__ for c in self.microgrid.converters},
            "settings": truth.settings(0),
            "events": [{"event": type(event).__name__, **asdict(event)} for event in truth.events],
            "pmu_faults": [
                {**asdict(fault), "until_s": min(fault.until_s, truth.duration_s)}
                for fault in self.faults
            ],
        }
        return Recorded(truth.ders(plan.measured_at), signals, known)


@dataclass(frozen=True)
class SiteScenario:
    """A site in ordinary operation: a PMU at each terminal, and no log of any setpoint.

    With `poll_s`, only what SCADA polls so often is kept. `duration_s` replaces the plan's.
    """

    name: str
    site: Site
    events: Sequence[Event] = ()
    rate_hz: int = 30
    poll_s: float | None = None
    duration_s: float | None = None

    def record(self, plan: RecordingPlan, seed: int) -> Recorded:
        own = replace(
            plan,
            duration_s=self.duration_s or plan.duration_s,
            rate_hz=self.rate_hz,
            excitation=self.site.excitation,
            measured_at="terminal",
            channels=FIELD_CHANNELS,
        )
        events = [*self.site.events(own.duration_s, seed), *self.events]
        recorded = Scenario(self.name, self.site.microgrid, events).record(own, seed)
        if not self.poll_s:
            return recorded
        logs = {der: polled(signals, self.poll_s) for der, signals in recorded.signals.items()}
        return replace(recorded, signals=logs)


@dataclass(frozen=True)
class SupportScenario:
    """A grid-following battery whose settings file states the defaults of IEEE 1547."""

    name: str
    settings: SupportSettings = field(default_factory=SupportSettings)
    der: str = "unit"
    nominal_frequency_hz: float = 60
    rate_hz: int = 30

    def record(self, plan: RecordingPlan, seed: int) -> Recorded:
        plan.check_size(1)
        unit = SupportingUnit(self.settings)
        feeder = replace(BUSY_FEEDER, nominal_frequency_hz=self.nominal_frequency_hz)
        noise = "none" if plan.noise == "clean" else plan.noise
        signals = record_unit(unit, feeder, plan.duration_s, self.rate_hz, noise, seed)
        true = {self.der: self.settings.nameplate}
        return Recorded(
            [unit.der(self.der, self.nominal_frequency_hz)],
            {self.der: signals},
            {"parameters": true, "final_parameters": true, "events": [], "pmu_faults": []},
            {self.der: _settings_file(SupportSettings())},
        )


def _settings_file(settings: SupportSettings) -> str:
    """In EPRI's common file format."""
    limit, low, high = (
        settings.var_limit_pu,
        settings.under_voltage_knee_pu,
        settings.over_voltage_knee_pu,
    )
    volts = (
        low - limit / settings.under_var_slope,
        low,
        high,
        high + limit / settings.over_var_slope,
    )
    numbers = {
        "PF_DBOF": settings.over_deadband_hz,
        "PF_DBUF": settings.under_deadband_hz,
        "PF_KOF": settings.over_droop_percent / 100,
        "PF_KUF": settings.under_droop_percent / 100,
        "PF_OLRT": settings.frequency_response_s,
        **{f"QV_CURVE_V{n}": value for n, value in enumerate(volts, 1)},
        **{f"QV_CURVE_Q{n}": value for n, value in enumerate((limit, 0, 0, -limit), 1)},
        "QV_OLRT": settings.voltage_response_s,
    }
    rows = ["PARAMETER,VALUE", "PF_MODE_ENABLE-AS,ENABLED", "QV_MODE_ENABLE-AS,ENABLED"]
    return "\n".join([*rows, *(f"{label}-AS,{value:g}" for label, value in numbers.items()), ""])


AnyScenario = Scenario | SiteScenario | SupportScenario
