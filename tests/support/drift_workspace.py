"""A workspace filled with made-up identification results, whose truth is known exactly."""

import numpy as np
import pandas as pd

from data_contracts.fleet import Fleet
from flows.warehouse.archive import catalog
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift.baselines import fetch_rows
from flows.warehouse.progress import changes
from flows.warehouse.results.review import review_microgrid
from pcsindy_core.results import NOISE_AWARE
from pcsindy_core.signals import NS_PER_S

DROOP, CUTOFF = "droop_rad_s_per_pu", "cutoff_rad_s"
START = pd.Timestamp("2026-01-05T00:00:00Z")
WINDOW_NS = 10 * NS_PER_S


def steps(*levels):
    """(value, windows) pairs as one series."""
    return np.concatenate([np.full(count, value) for value, count in levels])


def time_of(window):
    return (START + pd.Timedelta(window * WINDOW_NS)).strftime("%Y-%m-%dT%H:%M:%SZ")


def fleet_of(microgrid="harbour", der="gfm1", nameplate=None, **drift):
    channels = {
        "frequency": {"column": "f", "unit": "Hz"},
        "active_power": {"column": "p", "unit": "pu"},
    }
    entry = {
        "name": microgrid,
        "nominal_frequency_hz": 60,
        "sources": [{"path": "*.csv"}],
        "ders": [{"name": der, "kind": "gfm", "channels": channels, "nameplate": nameplate}],
    }
    return Fleet.model_validate({"drift": drift, "microgrids": [entry]})


def results_of(droop, noise=1.0, status="ok", seed=0, mode=None):
    """Rows of a GFM whose droop is `droop` times 20, by table, indexed by the window's number."""
    random = np.random.default_rng(seed)
    count = len(droop)
    key = {"window_start_ns": START.value + np.arange(count) * WINDOW_NS}

    def estimates(parameter, truth):
        values = truth * np.exp(0.003 * random.standard_normal(count))
        columns = {"parameter": parameter, "value": values, "std_error": 0.003 * values}
        return pd.DataFrame(key | {"method": NOISE_AWARE} | columns)

    windows = pd.DataFrame(
        key
        | {
            "status": status,
            "reason": "frozen: stuck",
            "reason_code": np.where(np.equal(status, "ok"), "own_fit", "frozen"),
        }
    )
    levels = 5e-4 * noise * np.exp(0.04 * random.standard_normal(count))
    return {
        "windows": windows.assign(mode=mode, settings_hash="", run_id=1),
        "estimates": pd.concat([estimates(DROOP, 20 * droop), estimates(CUTOFF, 30)]),
        "noise": pd.DataFrame(
            key | {"channel": "frequency", "noise_std": levels, "std_error": 0.03 * levels}
        ).assign(floor_std=levels, signal_std=0.02),
    }


class DriftWorkspace(Workspace):
    def __init__(self, root, fleet=None):
        super().__init__(root)
        self.fleet = fleet or fleet_of()
        with self.locked():
            pass

    @property
    def microgrid(self):
        return self.fleet.microgrids[0]

    def run(self, results=None, windows=None):
        """Store these windows of the results in place of any earlier ones, and review them."""
        owner = {"microgrid": self.microgrid.name, "der": self.microgrid.ders[0].name}
        with self.warehouse.write() as connection:
            run_id = catalog.start_run(connection, None)
            catalog.adopt_settings(connection, self.fleet)
            for table, rows in (results or {}).items():
                rows = rows if windows is None else rows[rows.index.isin(windows)]
                starts_ns = rows["window_start_ns"].tolist()
                connection.execute(
                    f"DELETE FROM {table} WHERE microgrid = ? AND der = ? AND window_start_ns IN ?",
                    [*owner.values(), starts_ns],
                )
                rows = rows.assign(run_id=run_id) if table == "windows" else rows
                insert_rows(connection, table, rows, **owner)
                changes.log_change(connection, self.microgrid.name, min(starts_ns))
            self.revised = review_microgrid(connection, self.fleet, self.microgrid)
            catalog.finish_run(connection, run_id)
        return self

    def rows(self, sql):
        with self.warehouse.read() as connection:
            return fetch_rows(connection, sql)

    def findings(self):
        """All that follows from the data alone, and not from the order in which they came."""
        kept = {
            "drift_alerts": "state != 'withdrawn'",
            "drift_baselines": "true",
            "drift_scores": "true",
        }
        columns = "COLUMNS(lambda name: name NOT IN ('final_at_ns', 'alert_id'))"
        return {
            table: self.rows(f"SELECT {columns} FROM {table} WHERE {only} ORDER BY ALL")
            for table, only in kept.items()
        }

    def story(self):
        """Each alert's kind, the number of its first window, and its state."""
        return [
            (alert["kind"], (alert["onset_ns"] - START.value) // WINDOW_NS, alert["state"])
            for alert in self.rows("FROM drift_alerts ORDER BY onset_ns, kind")
        ]
