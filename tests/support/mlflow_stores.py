"""Logging a test's workspace to MLflow, and reading back what was logged."""

import pandas as pd

from flows.tracking.catching_up import catch_up
from flows.tracking.mlflow_store import open_tracking
from flows.warehouse.database.connection import insert_rows
from flows.warehouse.progress import changes
from tests.support.drift_workspace import START, WINDOW_NS


def publish(workspace):
    """Catch MLflow up with a `DriftWorkspace`, which must give no warning."""
    tracking = open_tracking(workspace)
    assert catch_up(tracking, workspace.fleet.microgrids) == []
    return tracking.client


def series(client, run, key):
    """(number of the window, value), in order."""
    points = client.get_metric_history(run.info.run_id, key)
    return sorted(((p.step * 10**9 - START.value) // WINDOW_NS, p.value) for p in points)


def assess(workspace, *rows):
    """Store assessments, each as (parameter, first window, last window, value, error, law)."""
    name, der = workspace.microgrid.name, workspace.microgrid.ders[0].name
    columns = ["parameter", "span_start_ns", "span_end_ns", "value", "std_error", "law"]
    table = pd.DataFrame(rows, columns=columns)
    table[columns[1:3]] = START.value + table[columns[1:3]] * WINDOW_NS
    with workspace.warehouse.write() as connection:
        connection.execute("DELETE FROM assessments")
        insert_rows(connection, "assessments", table, microgrid=name, der=der)
        changes.log_change(connection, name, int(table["span_end_ns"].max()))
    return workspace
