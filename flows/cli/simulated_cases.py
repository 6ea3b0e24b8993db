"""From the options of `pcsindy simulate` to scenarios."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pcsindy_core import simulation as sim
from pcsindy_core.errors import UsageError
from pcsindy_core.simulation.cases import CELL_SIZE
from pcsindy_core.simulation.scenarios import (
    AnyScenario,
    RecordingPlan,
    Scenario,
    SiteScenario,
    SupportScenario,
)


@dataclass(frozen=True)
class CaseOptions:
    case: str
    nominal_frequency_hz: float
    retunes: Sequence[str]
    events: bool
    ders: int | None
    restoration_s: float | None
    restoration_step_s: float | None
    law: str | None
    genset: str | None
    poll_s: int | None

    def scenarios(self, count: int, plan: RecordingPlan) -> list[AnyScenario]:
        self._refuse_idle_options(plan)
        retunes = [_retune(text, plan.duration_s) for text in self.retunes]
        return [self._scenario(number, retunes, plan) for number in range(count)]

    def _refuse_idle_options(self, plan: RecordingPlan) -> None:
        islands, sites = ("island", "diesel"), ("paper", "island", "diesel", "grid", "random")
        for flag, is_given, cases in (
            ("--ders", self.ders is not None, ("paper",)),
            ("--pll-noise", plan.excitation.pll_noise_std_pu > 0, ("paper",)),
            ("--restoration", self.restoration_s is not None, islands),
            ("--restoration-step", self.restoration_step_s is not None, islands),
            ("--law", self.law is not None, ("random",)),
            ("--genset", self.genset is not None, ("scada",)),
            ("--poll", self.poll_s is not None, ("scada",)),
            ("--retune", bool(self.retunes), (*sites, "scada")),
            ("--terminal-pmu", plan.measured_at == "terminal", sites),
        ):
            if is_given and self.case not in cases:
                raise UsageError(f"{flag} needs --case {' or '.join(cases)}")

    def _scenario(self, number: int, retunes: list[sim.Retune], plan: RecordingPlan) -> AnyScenario:
        name, nominal_hz = f"microgrid-{number + 1}", self.nominal_frequency_hz
        if self.case == "grid-support":
            return SupportScenario(name, nominal_frequency_hz=nominal_hz, rate_hz=plan.rate_hz)
        if self.case == "paper":
            ders = self.ders or CELL_SIZE
            events = sim.PAPER_EVENTS if self.events and ders >= CELL_SIZE else ()
            return Scenario(name, sim.large_microgrid(ders, nominal_hz), (*events, *retunes))
        if self.case == "scada":
            site = sim.genset_island(self.genset or "diesel", nominal_hz)
            return SiteScenario(name, site, retunes, poll_s=self.poll_s or 1)
        return SiteScenario(name, self._site(plan.seed * 10_000 + number), retunes, plan.rate_hz)

    def _site(self, seed: int) -> sim.Site:
        nominal = {"nominal_frequency_hz": self.nominal_frequency_hz}
        if self.case == "random":
            return sim.random_site(seed, self.law, None, **nominal)
        if self.case == "grid":
            return sim.stiff_grid(**nominal)
        site = sim.diesel(**nominal) if self.case == "diesel" else sim.restored_island(**nominal)
        if self.restoration_s is not None:
            site = site.with_unit(restoration_s=self.restoration_s)
        if self.restoration_step_s is None:
            return site
        if not self.restoration_step_s <= site.unit.restoration_s:
            raise UsageError("--restoration-step needs a --restoration at least as long")
        return site.with_unit(restoration_step_s=self.restoration_step_s)


def _retune(text: str, duration_s: float) -> sim.Retune:
    try:
        at_s, der, setting, factor = text.split(":")
        retune = sim.Retune(float(at_s), der, setting, float(factor))
    except ValueError:
        raise UsageError(f"--retune {text}: write it like 300:unit:droop_percent:1.06") from None
    if not (0 <= retune.at_s < duration_s and 0 < retune.factor < math.inf):
        raise UsageError(
            f"--retune {text}: the time must lie within the {duration_s:g} s that are simulated, "
            "and the factor must be positive"
        )
    return retune
