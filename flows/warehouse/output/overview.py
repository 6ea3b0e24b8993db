"""The state of the fleet, as a run's summary tells it."""

import time
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

from duckdb import DuckDBPyConnection

from data_contracts.fleet import Fleet
from flows.common.summary import DerOverview, Problem, Setting
from pcsindy_core.devices import device_for
from pcsindy_core.devices.grid_support import FUNCTIONS
from pcsindy_core.devices.wording import parameters_of
from pcsindy_core.signals import Der


def unresolved_problems(connection: DuckDBPyConnection, fleet: Fleet) -> list[Problem]:
    """Rejected files and faulty mappings, whichever run found them."""
    rows = connection.execute(
        """
        FROM (
            SELECT microgrid, problem FROM archive_problems
            UNION SELECT microgrid, error FROM files)
        WHERE problem IS NOT NULL AND microgrid IN ? ORDER BY ALL
        """,
        [[microgrid.name for microgrid in fleet.microgrids]],
    ).fetchall()
    return [Problem(*row) for row in rows]


def der_overviews(connection: DuckDBPyConnection, fleet: Fleet) -> list[DerOverview]:
    """Each DER that has windows, with its present assessments and verdicts."""
    rows = connection.sql(
        """
        WITH statuses AS (
            SELECT microgrid, der, histogram(status) AS windows,
                arg_max(reason, window_start_ns) FILTER (status != 'ok') AS reason
            FROM windows GROUP BY ALL)
        SELECT microgrid, der, windows, coalesce(reason, json_extract_string(missing, '$.*')[1])
        FROM statuses LEFT JOIN standings USING (microgrid, der)
        """
    ).fetchall()
    windows = {(microgrid, der): rest for microgrid, der, *rest in rows}
    return [
        DerOverview(*key, settings, *windows[key])
        for key, settings in present_settings(connection, fleet).items()
        if key in windows
    ]


def present_settings(
    connection: DuckDBPyConnection, fleet: Fleet
) -> dict[tuple[str, str], list[Setting]]:
    """By microgrid and DER, of those that are not retired."""
    by_name, now_ns = _settings_by_name(connection), time.time_ns()
    return {
        (microgrid.name, der.name): _in_plain_names(der, by_name[microgrid.name, der.name])
        for microgrid in fleet.microgrids
        for spec, der in zip(microgrid.ders, microgrid.core_ders(), strict=True)
        if min(microgrid.retired_ns, spec.retired_ns) > now_ns
    }


def _settings_by_name(connection: DuckDBPyConnection) -> dict[tuple[str, str], dict[str, Setting]]:
    rows = connection.sql(
        """
        WITH stopped AS (
            SELECT microgrid, der, unnest(json_keys(inactive)) AS parameter, true AS has_stopped
            FROM standings),
        present AS (
            FROM assessments ANTI JOIN stopped USING (microgrid, der, parameter)
            WHERE closed_at_ns IS NULL
            QUALIFY row_number() OVER (
                PARTITION BY microgrid, der, parameter ORDER BY span_end_ns DESC) = 1)
        SELECT microgrid, der, parameter, present.value, present.std_error, declared, outcome,
            coalesce(detail, ''), coalesce(has_stopped, false)
        FROM present FULL JOIN verdicts USING (microgrid, der, parameter)
            FULL JOIN stopped USING (microgrid, der, parameter)
        WHERE has_stopped IS NULL OR outcome IS NOT NULL
            OR (microgrid, der, parameter) IN (SELECT microgrid, der, parameter FROM assessments)
        ORDER BY parameter
        """
    ).fetchall()
    settings: dict[tuple[str, str], dict[str, Setting]] = defaultdict(dict)
    for microgrid, der, name, *rest in rows:
        settings[microgrid, der][name] = Setting(name, "", *rest)
    return settings


def _in_plain_names(der: Der, by_name: Mapping[str, Setting]) -> list[Setting]:
    """In the device's order, and each setting once, in its customary unit."""
    left = dict(by_name)
    for name, (source, factor) in device_for(der).restatements.items():
        if setting := left.pop(source, None):
            numbers = (setting.value, setting.std_error, setting.declared)
            scaled = (None if number is None else factor * number for number in numbers)
            value, std_error, declared = scaled
            left[name] = replace(setting, value=value, std_error=std_error, declared=declared)
    known = [
        replace(left.pop(name), title=parameter.title or name, unit=parameter.unit)
        for name, parameter in parameters_of(der).items()
        if name in left
    ]
    return known + [
        replace(setting, title=FUNCTIONS[name].title, declared=None)
        if name in FUNCTIONS
        else replace(setting, is_label=name in der.unverified)
        for name, setting in left.items()
    ]
