"""Writes simulated microgrids as an archive, with its fleet file and the true parameters."""

import json
import math
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet
import yaml

from data_contracts.channels import CHANNELS
from pcsindy_core.signals import NS_PER_S, Signals
from pcsindy_core.simulation.scenarios import AnyScenario, Recorded, RecordingPlan, Scenario

__all__ = ["FLEET_FILE", "TRUTH_FILE", "RecordingPlan", "Scenario", "write_archive"]

FLEET_FILE = "fleet.yaml"
TRUTH_FILE = "truth.json"


def write_archive(
    directory: Path,
    scenarios: Sequence[AnyScenario],
    plan: RecordingPlan,
    fleet_settings: Mapping[str, Any] | None = None,
    on_written: Callable[[], None] = lambda: None,
    site_settings: Mapping[str, Mapping[str, Any]] | None = None,
) -> Path:
    """Simulates each scenario into its own folder, and returns the fleet file's path.

    The fleet file is written last, so an archive that has one is complete. Its nameplates are the
    settings at the start. `fleet_settings` are extra top-level keys for it, and `site_settings`
    extra keys by microgrid.
    """
    microgrids, truths = [], {}
    for number, scenario in enumerate(scenarios):
        seed = int(np.random.SeedSequence([plan.seed, number]).generate_state(1)[0])
        recorded = scenario.record(plan, seed)
        _write_files(directory / scenario.name, recorded.signals, plan)
        for der, text in recorded.settings_files.items():
            (directory / _settings_path(scenario.name, der)).write_text(text, encoding="utf-8")
        own = (site_settings or {}).get(scenario.name, {})
        microgrids.append(_fleet_entry(scenario.name, recorded, plan) | dict(own))
        truths[scenario.name] = recorded.truth
        on_written()
    known = {"start": plan.start.isoformat(), "microgrids": truths}
    (directory / TRUTH_FILE).write_text(json.dumps(known, indent=2) + "\n", encoding="utf-8")
    fleet = {"window_s": 10, **(fleet_settings or {}), "microgrids": microgrids}
    text = yaml.safe_dump(fleet, sort_keys=False, default_flow_style=None, width=120)
    (directory / FLEET_FILE).write_text(text, encoding="utf-8")
    return directory / FLEET_FILE


def _settings_path(microgrid: str, der: str) -> str:
    """Beside the microgrid's folder, where its source's pattern cannot take it for data."""
    return f"{microgrid}-{der}-settings.csv"


def _write_files(folder: Path, recordings: Mapping[str, Signals], plan: RecordingPlan) -> None:
    one = next(iter(recordings.values()))
    rate = Fraction(one.rate_hz).limit_denominator()
    ticks = np.arange(one.frame_count) * NS_PER_S * rate.denominator
    time_ns = plan.start_ns + (ticks + rate.numerator // 2) // rate.numerator
    columns = {"time": pa.array(time_ns, pa.timestamp("ns", "UTC"))}
    for der, signals in recordings.items():
        columns |= {f"{der}.{name}": values for name, values in signals.channels.items()}
    table = pa.table(columns)
    folder.mkdir(parents=True, exist_ok=True)
    frames_per_file = math.ceil(plan.file_s * rate)
    for first in range(0, len(table), frames_per_file):
        began = datetime.fromtimestamp(int(time_ns[first]) // NS_PER_S, UTC)
        path = folder / f"{began:%Y%m%dT%H%M%SZ}.{plan.file_format}"
        part = table.slice(first, frames_per_file)
        if plan.file_format == "csv":
            pyarrow.csv.write_csv(part, path)
        else:
            pyarrow.parquet.write_table(part, path, use_dictionary=False)


def _fleet_entry(name: str, recorded: Recorded, plan: RecordingPlan) -> dict[str, Any]:
    ders = []
    for der in recorded.ders:
        entry: dict[str, Any] = {"name": der.name, "kind": der.kind}
        if not der.output_filter:
            entry["output_filter"] = False
        if der.measured_at != "controller":
            entry["measured_at"] = der.measured_at
        entry["channels"] = {
            channel: {"column": f"{der.name}.{channel}", "unit": CHANNELS[channel].unit}
            for channel in recorded.signals[der.name].channels
        }
        if der.name in recorded.settings_files:
            entry["nameplate_file"] = _settings_path(name, der.name)
        else:
            entry["nameplate"] = dict(der.nameplate)
        ders.append(entry)
    return {
        "name": name,
        "nominal_frequency_hz": recorded.ders[0].nominal_frequency_hz,
        "sources": [{"path": f"{name}/*.{plan.file_format}"}],
        "ders": ders,
    }
