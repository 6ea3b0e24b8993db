"""A workspace that holds what a run would have stored of some islands, without the flows."""

import json

import pandas as pd

from data_contracts.fleet import Fleet
from flows.warehouse.archive.catalog import adopt_settings
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.drift.findings import Findings, store_findings
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.drift.monitor import DriftRules, Monitor
from pcsindy_core.signals import NS_PER_S

CHANNELS = {
    "frequency": {"column": "f", "unit": "Hz"},
    "active_power": {"column": "p", "unit": "pu"},
}


def monitor_of(der, evidence):
    monitor = Monitor(der, DriftRules(10 * NS_PER_S))
    for row in evidence:
        monitor.weigh(row)
    return monitor


def site_entry(name, ders, **keys):
    """`ders` has each DER's further keys in the fleet file, by its name."""
    usual = {"measured_at": "terminal", "channels": CHANNELS}
    entries = [usual | {"name": der} | own for der, own in ders.items()]
    site = {"name": name, "nominal_frequency_hz": 60, "sources": [{"path": "none.csv"}]}
    return site | {"ders": entries} | keys


def stored(root, entries, recorded):
    """`recorded` has a (monitor, evidence) for each measured DER, by its microgrid's name."""
    workspace = Workspace(root)
    with workspace.locked(), workspace.warehouse.write() as connection:
        adopt_settings(connection, Fleet.model_validate({"microgrids": entries}))
        for name, own in recorded.items():
            findings = Findings(name)
            for monitor, evidence in own:
                findings.add_conclusions(monitor)
                _store_evidence(connection, name, monitor.der, evidence)
            store_findings(connection, name, findings.take())
    return workspace


def _store_evidence(connection, microgrid, der, evidence):
    starts_ns = pd.Series([row.stretch_start_ns for row in evidence])
    ends_ns, own = starts_ns + SEGMENT_NS, {"microgrid": microgrid, "der": der.name}
    rows = {
        "topic": [row.topic for row in evidence],
        "stretch_start_ns": starts_ns,
        "needs_from_ns": starts_ns,
        "needs_until_ns": ends_ns,
        "payload_json": [json.dumps(row.payload) for row in evidence],
    }
    insert_rows(connection, "evidence", pd.DataFrame(rows), kind=der.kind, run_id=1, **own)
    spans = {"start_ns": starts_ns, "last_window_ns": starts_ns, "end_ns": ends_ns}
    insert_rows(connection, "modes", pd.DataFrame(spans), mode="forming", **own)
