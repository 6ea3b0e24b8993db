"""The trial with which `init` ends: what its draft identifies from the start of the archive."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

from data_contracts.archive.finding import ArchiveFile, find_files
from data_contracts.drafting.microgrid import MicrogridDraft
from data_contracts.drafting.sources import DraftSource
from data_contracts.fleet import DerSpec, Fleet
from pcsindy import Identification
from pcsindy._fleet import identify_sample
from pcsindy_core.devices import KINDS
from pcsindy_core.reasons import Code
from pcsindy_core.results import NOISE_AWARE, Status

TRIAL_S = 120
_HOUR_S = 3600
_MOST_DERS, _MOST_FILES = 12, 30


def try_draft(fleet: Fleet, draft: MicrogridDraft) -> Iterator[str]:
    """Lines for the user. `fleet` is what the draft's text loads as."""
    [whole] = fleet.microgrids
    microgrid = whole.model_copy(update={"ders": whole.ders[:_MOST_DERS]})
    trial = fleet.model_copy(update={"microgrids": [microgrid], "methods": [NOISE_AWARE]})
    span_s = _trial_s(draft)
    found = identify_sample(trial, list(_first_files(fleet, draft, span_s)), span_s)
    yield f"Trial, on up to {f'{span_s} s' if span_s < _HOUR_S else f'{span_s // _HOUR_S} h'}:"
    for der, drafted in zip(microgrid.ders, draft.ders, strict=False):
        base = drafted.settings.get("base_power_mva")
        outcome = _outcome(der, found, is_base_guessed=bool(base and base.grounds.guessed))
        yield f"  {der.name} ({der.kind}): {outcome}"
    if rest := whole.ders[_MOST_DERS:]:
        yield f"  {len(rest)} more DERs were not tried"
    yield from (f"  {problem.message}" for problem in found.problems)
    yield from (f"  {note}" for note in found.notes)


def _trial_s(draft: MicrogridDraft) -> int:
    """A slow log needs hours to show anything, and they cost little."""
    if not all(source.found.is_slow for source in draft.used_sources):
        return TRIAL_S
    rate_hz = max(source.found.rate_hz or 0 for source in draft.used_sources)
    return _HOUR_S * min(math.ceil(1 / rate_hz), 24)


def _first_files(fleet: Fleet, draft: MicrogridDraft, span_s: int) -> Iterator[ArchiveFile]:
    [microgrid] = fleet.microgrids
    sampled = [source.sampled for source in draft.used_sources]
    pieces = iter(file for file in sampled if file.piece)
    starts = (file for source in draft.used_sources for file in _start(source, span_s))
    urls = {url for file in starts for url in file.urls}
    for index, source in enumerate(microgrid.sources):
        if source.sql:
            yield replace(next(pieces), source_index=index)
        else:
            files = find_files(source.path, fleet.directory, index, microgrid.joins_phases)
            yield from (file for file in files if urls.intersection(file.urls))


def _start(source: DraftSource, span_s: int) -> list[ArchiveFile]:
    count = min(math.ceil(span_s / (source.found.span_s or span_s)), _MOST_FILES)
    return source.files[source.files.index(source.sampled) :][:count]


def _outcome(der: DerSpec, found: Identification, is_base_guessed: bool) -> str:
    windows, estimates, settings = (
        table[table["der"] == der.name]
        for table in (found.windows, found.estimates, found.settings)
    )
    values = dict(estimates.groupby("parameter")["value"].median())
    values |= dict(zip(settings["parameter"], settings["value"], strict=True))
    if "droop_percent" in values:
        values = {"droop_percent": values["droop_percent"]} | values
        values.pop("droop_rad_s_per_pu", None)
    if values:
        listed = ", ".join(f"{name} {value:.3g}" for name, value in values.items())
        guess = (
            f" (if its rating is {der.base_power_mva:g} MVA, a guess)" if is_base_guessed else ""
        )
        return listed + guess
    if lacking := _lacking(der):
        return f"nothing can be identified: it lacks {lacking}"
    if windows.empty:
        return "nothing was identified: no window holds data"
    # The windows at the ends of a recording say only that they are incomplete.
    telling = windows[windows["reason_code"] != Code.INCOMPLETE]
    telling = windows if telling.empty else telling
    status = telling["status"].mode()[0]
    reason = telling["reason"][telling["status"] == status].iloc[0]
    if status == Status.OK:
        return f"its data are sound, but no setting shows yet{f' ({reason})' * bool(reason)}"
    return f"nothing was identified; its windows are {status}: {reason}"


def _lacking(der: DerSpec) -> str:
    def has(*names: str) -> bool:
        return not set(names).isdisjoint(der.recorded_channels)

    follows_grid = KINDS[der.kind].follows_grid
    if follows_grid and has("voltage_magnitude") and has("active_power", "reactive_power"):
        return ""
    lacks: Sequence[str] = []
    if not has("frequency", "angle", "voltage_angle"):
        lacks = ["frequency (or an angle)"]
    is_pll = follows_grid and der.measured_at == "controller"
    if not is_pll and not has("active_power", "current_angle"):
        lacks = [*lacks, "active_power (or the voltage and current phasors)"]
    return " and ".join(lacks)
