"""Runs pcsindy as a user would, and reads back what it left in DuckDB and MLflow."""

import os
import subprocess
import time
import uuid
from contextlib import contextmanager, suppress
from unittest.mock import patch

import pandas as pd
import psutil
import yaml

from flows.cli.simulated_archive import RecordingPlan, Scenario, write_archive
from flows.runtime.prefect_server import prefect_server
from flows.runtime.supervisor import python_module
from flows.tracking.mlflow_store import EXPERIMENT, embedded_database, sqlite_uri
from flows.warehouse.archive import measurements
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.output import exports

# By default a deployment looks for due runs only every 10 s.
QUICK_POLLS = {"PREFECT_RUNNER_POLL_FREQUENCY": "2"}
PATIENCE_S = 400
START = pd.Timestamp("2026-01-05")
FAST_METHODS = ["pcsindy"]
_PREFECT_URLS = []
SERIES = {"parameter", "std_error", "prediction", "correlation", "norm_ratio", "relative_error"}
SERIES |= {"drift_score", "open_alerts"}


def simulated_fleet(folder, names=("north",), duration_s=45, file_s=15, form="parquet", **settings):
    """Files of 15 s, so that every other 10 s window is split over two of them."""
    plan = RecordingPlan(duration_s=duration_s, file_s=file_s, file_format=form)
    settings = {"methods": FAST_METHODS} | settings
    return write_archive(folder, [Scenario(name) for name in names], plan, settings)


@contextmanager
def editing(fleet):
    document = yaml.safe_load(fleet.read_text())
    yield document
    fleet.write_text(yaml.safe_dump(document))


class Command:
    """A process whose descendants can be found even after it has died."""

    def __init__(self, command, log, env=None, **options):
        self.marker, self.log = uuid.uuid4().hex, log
        with log.open("w") as output:
            self.process = subprocess.Popen(
                list(map(str, command)),
                stdout=output,
                stderr=output,
                env=_environment(env) | {"TEST_MARKER": self.marker},
                **options,
            )

    @property
    def output(self):
        return self.log.read_text()

    def wait_for(self, condition):
        def met():
            ended = self.process.poll() is not None
            found = condition()
            assert found or not ended, f"it ended first:\n{self.output}"
            return found

        return wait_until(met)

    def family(self):
        found = []
        for process in psutil.process_iter():
            with suppress(psutil.Error):
                if process.environ().get("TEST_MARKER") == self.marker:
                    found.append(process)
        return found

    def listening_addresses(self):
        addresses = set()
        for process in self.family():
            with suppress(psutil.Error):
                sockets = process.net_connections()
                addresses |= {each.laddr.ip for each in sockets if each.status == "LISTEN"}
        return addresses

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        self.process.wait()
        try:
            wait_until(lambda: not self.family(), patience_s=60)
        finally:
            for survivor in self.family():
                survivor.kill()


def start_pcsindy(*arguments, log, **options):
    return Command(python_module("flows", *arguments), log, **options)


def pcsindy(*arguments, env=None, **options):
    return subprocess.run(
        python_module("flows", *map(str, arguments)),
        capture_output=True,
        text=True,
        env=_environment(env),
        timeout=PATIENCE_S,
        check=False,
        **options,
    )


def _environment(extra):
    """Ours, without the servers that another test in this process may have configured."""
    servers = ("PREFECT_API_URL", "PREFECT_HOME", "MLFLOW_TRACKING_URI", "MLFLOW_REGISTRY_URI")
    return {name: value for name, value in os.environ.items() if name not in servers} | (
        extra or {}
    )


def wait_until(condition, patience_s=PATIENCE_S):
    deadline = time.monotonic() + patience_s
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.05)
    return found


@contextmanager
def shared_prefect(folder):
    """One server for all runs, in this process or in those given the URL."""
    from prefect.settings import PREFECT_API_URL, temporary_settings

    if not _PREFECT_URLS:
        with prefect_server(folder) as wait:
            _PREFECT_URLS.append(wait())
    [url] = _PREFECT_URLS
    with patch.dict(os.environ, PREFECT_API_URL=url), temporary_settings({PREFECT_API_URL: url}):
        yield url


def sql(workspace, query):
    warehouse = Workspace(workspace).warehouse
    if not warehouse.path.exists():
        return []
    with warehouse.read() as connection:
        if "measurements" in query:
            measurements.attach_view(connection)
        return connection.sql(query).fetchall()


def results(workspace):
    with Workspace(workspace).warehouse.read() as connection:
        # The runs differ between workspaces that have the same results.
        tables = (table for table in exports.TABLES if table != "runs")
        return {table: exports.select_table(connection, table).df() for table in tables}


def assert_same_results(workspace, expected):
    assert len(expected["estimates"]) > 0
    for table, rows in results(workspace).items():
        pd.testing.assert_frame_equal(rows, expected[table], rtol=1e-7, atol=1e-9, obj=table)


def mlflow_client(workspace):
    from mlflow import MlflowClient

    return MlflowClient(sqlite_uri(embedded_database(Workspace(workspace))))


def mlflow_runs(client):
    """The current runs by name, none of which may be there twice."""
    experiment_id = client.get_experiment_by_name(EXPERIMENT).experiment_id
    runs = client.search_runs([experiment_id], "tags.superseded = 'false'")
    by_name = {run.info.run_name: run for run in runs}
    assert len(by_name) == len(runs)
    return by_name


def mlflow_points(client):
    """(run name, key, step) to value for the series, where no step may be there twice."""
    points = {}
    for name, run in mlflow_runs(client).items():
        assert run.info.status == "FINISHED"
        for key in (key for key in run.data.metrics if key.partition("/")[0] in SERIES):
            for point in client.get_metric_history(run.info.run_id, key):
                assert (name, key, point.step) not in points
                points[name, key, point.step] = point.value
    return points
