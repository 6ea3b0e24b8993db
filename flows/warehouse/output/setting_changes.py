"""Which settings a run has found changed. They are kept for a day, for the report."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict

import pandas as pd
from duckdb import DuckDBPyConnection

from flows.common.summary import Setting, SettingChange
from flows.warehouse.database.connection import insert_rows
from pcsindy_core.assessment.records import Outcome
from pcsindy_core.quantities import Z_95

Settings = Mapping[tuple[str, str], Sequence[Setting]]
_RECENT = "now()::TIMESTAMP - INTERVAL 24 HOURS"
_JUDGED = {Outcome.AGREES, Outcome.DIFFERS}


def changes_between(before: Settings, after: Settings, least_share: float) -> list[SettingChange]:
    """Those that differ from their declared value come first, and first assessments last."""
    found = []
    for key, settings in after.items():
        earlier = {setting.title: setting for setting in before.get(key, ())}
        for setting in settings:
            was = earlier.get(setting.title) or Setting(setting.title, setting.unit)
            if _has_changed(was, setting, least_share):
                found.append(SettingChange(*key, setting, was if was.is_known else None))
    return sorted(found, key=_rank)


def _rank(change: SettingChange) -> tuple[bool, bool]:
    return change.setting.outcome != Outcome.DIFFERS, change.before is None


def _has_changed(was: Setting, now: Setting, least_share: float) -> bool:
    if was.outcome != now.outcome and {was.outcome, now.outcome} & _JUDGED:
        return True
    if was.value is None or now.value is None:
        return (was.value, was.has_stopped) != (now.value, now.has_stopped)
    # More data move every value a little, which is no news.
    margin = Z_95 * math.hypot(was.std_error or 0, now.std_error or 0)
    return abs(now.value - was.value) > max(margin, least_share * abs(was.value))


def store_changes(connection: DuckDBPyConnection, changes: Sequence[SettingChange]) -> None:
    connection.execute(f"DELETE FROM setting_changes WHERE found_at < {_RECENT}")
    rows = [
        (one.microgrid, one.der, _as_json(one.setting), _as_json(one.before)) for one in changes
    ]
    [(now,)] = connection.sql("SELECT now()::TIMESTAMP").fetchall()
    table = pd.DataFrame(rows, columns=["microgrid", "der", "setting", "before"])
    insert_rows(connection, "setting_changes", table, found_at=now)


def _as_json(setting: Setting | None) -> str:
    return json.dumps(setting and asdict(setting))


def recent_changes(connection: DuckDBPyConnection) -> list[SettingChange]:
    """Each setting's last change within a day."""
    rows = connection.sql(
        f"""
        SELECT microgrid, der, setting, before FROM setting_changes WHERE found_at >= {_RECENT}
        QUALIFY found_at = max(found_at) OVER (PARTITION BY microgrid, der, setting ->> 'title')
        ORDER BY rowid"""
    ).fetchall()
    found = [
        SettingChange(microgrid, der, Setting(**json.loads(now)), was and Setting(**was))
        for microgrid, der, now, before in rows
        for was in [json.loads(before)]
    ]
    return sorted(found, key=_rank)
