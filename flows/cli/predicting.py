"""A prediction from a workspace, for the command and for the Python API."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from data_contracts.names import unknown_name
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.island.reading import read_island
from pcsindy_core.errors import UsageError
from pcsindy_core.island import what_if
from pcsindy_core.island.prediction import predict
from pcsindy_core.island.rows import forecast_row
from pcsindy_core.signals import NS_PER_S


def predict_in_workspace(
    workspace: str | Path,
    microgrid: str,
    load_step_mw: float | None,
    trip: str | None,
    online: Collection[str],
    offline: Collection[str],
    headroom_mw: Mapping[str, float],
    settings: Mapping[str, Mapping[str, float]],
    all_measured: bool,
) -> dict[str, Any]:
    """The object that `pcsindy predict --json` prints."""
    with Workspace.existing(Path(workspace)).warehouse.read() as connection:
        sites = {one.name: one for one in stored_fleet(connection).microgrids}
        _check_names([microgrid], sites, "microgrid")
        island = read_island(connection, sites[microgrid])
    ders = [*([] if trip is None else [trip]), *online, *offline, *headroom_mw, *settings]
    _check_names(ders, [unit.name for unit in island.units], "DER")
    _check_names([key for own in settings.values() for key in own], what_if.SETTINGS, "setting")
    island = what_if.with_units(island, online, offline)
    island = what_if.with_settings(what_if.with_headroom(island, headroom_mw), settings)
    if all_measured:
        island = replace(island, unmeasured="", is_checked=True)
    time = (
        None if island.time_ns is None else datetime.fromtimestamp(island.time_ns // NS_PER_S, UTC)
    )
    row = forecast_row(island, predict(island, load_step_mw, trip))
    return row | {"time": time, "load_shedding_hz": sites[microgrid].load_shedding_hz}


def _check_names(names: Collection[str], known: Collection[str], what: str) -> None:
    for name in names:
        if name not in known:
            raise UsageError(unknown_name(name, known, what))
