"""MLflow follows a real warehouse with made-up estimates, and never loses a run."""

import numpy as np
import pandas as pd
import pytest
from mlflow import MlflowClient
from mlflow.artifacts import load_dict
from mlflow.entities import ViewType

from flows.cli.baseline_decisions import accept
from flows.warehouse.archive import catalog
from flows.warehouse.progress import changes
from tests.support.drift_workspace import DROOP, START, WINDOW_NS, results_of, steps, time_of
from tests.support.mlflow_stores import assess, publish, series
from tests.support.runs import mlflow_points, mlflow_runs

STEP = results_of(steps((1, 20), (1.1, 40)))
STEADY = results_of(np.ones(240))
DER_RUN, DRIFT_RUN = "harbour / gfm1 / pcsindy", "harbour / drift"
VIEWS = ("units by drift", "methods by rank")


def every_run(client):
    return client.search_runs(["1"], run_view_type=ViewType.ALL)


def test_scores_and_alerts_arrive_once(workspace):
    first = mlflow_runs(publish(workspace.run(STEP, range(15))))[DRIFT_RUN]
    client = publish(workspace.run(STEP, range(15, 60)))
    run = mlflow_runs(client)[DRIFT_RUN]
    assert run.info.run_id == first.info.run_id
    scores = series(client, run, "drift_score/gfm1")
    assert len(dict(scores)) == len(scores)
    assert min(window for window, score in scores if score >= 1) == 21
    assert all(count == (window >= 21) for window, count in series(client, run, "open_alerts"))
    table = load_dict(f"{run.info.artifact_uri}/alerts.json")
    [alert] = (dict(zip(table["columns"], row, strict=True)) for row in table["data"])
    assert (alert["kind"], alert["onset"]) == ("parameter_drift", time_of(20))


@pytest.mark.parametrize("cause", ["corrected data", "changed setting"])
def test_an_outdated_run_is_kept_and_points_to_its_successor(workspace, cause):
    client = publish(workspace.run(STEP))
    old = mlflow_runs(client)[DER_RUN]
    points = series(client, old, f"parameter/{DROOP}")
    if cause == "changed setting":
        workspace.fleet = workspace.fleet.model_copy(update={"validation_s": 5})
        workspace.run(STEP)
    else:
        workspace.run(results_of(np.ones(60)), range(20, 60))
    current = mlflow_runs(publish(workspace))

    kept, new = client.get_run(old.info.run_id), current[DER_RUN]
    assert kept.data.tags["superseded"] == "true"
    assert kept.data.tags["superseded_by"] == new.info.run_id != old.info.run_id
    assert series(client, kept, f"parameter/{DROOP}") == points
    assert {run.info.lifecycle_stage for run in every_run(client)} == {"active"}
    if cause == "changed setting":
        assert (kept.data.params["validation_s"], new.data.params["validation_s"]) == ("3.0", "5.0")
    else:
        assert new.data.metrics[f"parameter/{DROOP}"] == pytest.approx(20, rel=0.01)
        assert current[DRIFT_RUN].data.metrics["open_alerts"] == 0


def test_a_run_has_summaries_its_data_set_and_what_was_assessed(workspace):
    workspace.microgrid.ders[0].nameplate = {DROOP: 25.0}
    workspace.run(results_of(np.ones(60), status=steps(("ok", 45), ("unexcited", 15))))
    rows = [(DROOP, 0, 30, 18.0, 0.2, "old law"), (DROOP, 30, 60, 20.1, 0.1, "new law")]
    run = mlflow_runs(publish(assess(workspace, *rows, ("restoration_s", 0, 60, 7, 1, "new law"))))[
        DER_RUN
    ]
    metrics = run.data.metrics
    assert metrics["usable_share"] == 0.75
    assert metrics[f"scatter_percent/{DROOP}"] == pytest.approx(0.3, rel=0.3)
    assert metrics[f"nameplate_error_percent/{DROOP}"] == pytest.approx(20, rel=0.01)
    assert (metrics[f"assessed/{DROOP}"], metrics[f"assessed_error/{DROOP}"]) == (20.1, 0.1)
    assert run.data.tags[f"law/{DROOP}"] == "new law"
    assert [each.dataset.name for each in run.inputs.dataset_inputs] == ["harbour"]

    withdrawn = mlflow_runs(publish(assess(workspace, *rows)))[DER_RUN].data
    assert np.isnan(withdrawn.metrics["assessed/restoration_s"])
    assert "law/restoration_s" not in withdrawn.tags


def read_file(workspace, reading_id, first, end):
    """Record a file that covers these windows."""
    with workspace.warehouse.write() as connection:
        connection.execute(
            "INSERT INTO readings SELECT ?, 'harbour', 0, '', '', '', '', 'csv', 1, '{}', "
            "'{}', 30, 'stored', 1",
            [reading_id],
        )
        span_ns = [START.value + first * WINDOW_NS, START.value + end * WINDOW_NS - 1]
        connection.execute("INSERT INTO spans VALUES (?, ?, ?)", [reading_id, *span_ns])


@pytest.mark.parametrize("in_new_files", [True, False])
def test_new_data_cost_one_batch_for_each_run(workspace, monkeypatch, in_new_files):
    read_file(workspace, 0, 0, 204)
    publish(workspace.run(STEADY, range(204)))
    calls = []

    def counting(name):
        call = getattr(MlflowClient, name)
        return lambda *args, **kwargs: calls.append((name, args[1])) or call(*args, **kwargs)

    for name in ("log_batch", "create_run", "get_metric_history"):
        monkeypatch.setattr(MlflowClient, name, counting(name))
    for first in range(204, 240, 12):
        if in_new_files:
            read_file(workspace, first, first, first + 12)
        client = publish(workspace.run(STEADY, range(first, first + 12)))
    assert {name for name, _ in calls} == {"log_batch"}
    run = mlflow_runs(client)[DER_RUN]
    assert calls.count(("log_batch", run.info.run_id)) == 3
    droops = series(client, run, f"parameter/{DROOP}")
    assert len(dict(droops)) == len(droops) <= 25 + 3 * 2
    assert droops[-1][0] == 214
    windows = pd.read_parquet(run.info.artifact_uri.removeprefix("file://") + "/windows")
    assert (windows["key"] == f"parameter/{DROOP}").sum() == 240


def test_every_microgrid_s_summaries_are_current_after_each_run(workspace):
    names = ["a", "b", "c"]
    microgrids = [workspace.microgrid.model_copy(update={"name": name}) for name in names]
    workspace.fleet = workspace.fleet.model_copy(update={"microgrids": microgrids})

    def shares_after(first, count, status):
        with workspace.warehouse.write() as connection:
            catalog.adopt_settings(connection, workspace.fleet)
            for name in names:
                connection.execute(
                    "INSERT INTO windows BY NAME SELECT ? AS microgrid, 'gfm1' der, ? AS status, "
                    f"{START.value} + range * {WINDOW_NS} AS window_start_ns, '' AS settings_hash, "
                    f"1 AS run_id FROM range({first}, {first + count})",
                    [name, status],
                )
                changes.log_change(connection, name, START.value + first * WINDOW_NS)
        found = mlflow_runs(publish(workspace))
        return [found[f"{name} / gfm1 / pcsindy"].data.metrics["usable_share"] for name in names]

    assert shares_after(0, 10, "ok") == [1, 1, 1]
    assert shares_after(10, 10, "bad_data") == [0.5, 0.5, 0.5]


def drift_shown(client):
    """(open alerts, score) of the drift run, (percent, score) of the DER's, and the view's text."""
    found = mlflow_runs(client)
    drift, der = found[DRIFT_RUN].data.metrics, found[DER_RUN].data.metrics
    return (
        (drift["open_alerts"], drift["drift_score/gfm1"]),
        (round(der["drift_percent"]), der["drift_score"]),
        found["units by drift"].data.tags["mlflow.note.content"].partition(" have")[0],
    )


def test_an_accepted_alert_is_no_longer_shown_as_open(workspace):
    client = publish(workspace.run(STEP))
    before = {run.info.run_id for run in every_run(client)}
    assert drift_shown(client) == ((1, 1), (10, 1), "**1 of 1 units")
    accept(workspace, "harbour", "gfm1", None, "retuned")
    assert drift_shown(client) == ((0, 0), (0, 0), "**0 of 1 units")
    assert {run.info.run_id for run in every_run(client)} == before
    assert len(mlflow_points(client)) > 50


@pytest.mark.parametrize(
    ("kind", "shown"),
    [
        ("parameter_drift", ((1, 1), (25, 1), "**1 of 1 units")),
        ("nameplate_deviation", ((1, 0), (0, 0), "**0 of 1 units")),
    ],
)
def test_an_alert_from_an_assessment_sets_the_score(workspace, kind, shown):
    workspace.run({"windows": results_of(np.ones(60))["windows"]})
    with workspace.warehouse.write() as connection:
        connection.execute(
            "INSERT INTO drift_alerts BY NAME SELECT 'harbour' AS microgrid, 'gfm1' AS der, "
            f"'a' AS alert_id, $1 AS kind, '{DROOP}' AS parameter, $2 AS onset_ns, "
            "$2 AS last_window_ns, $2 AS detected_at_ns, 20 AS before, 25 AS after, "
            "'open' AS state, '' AS message",
            [kind, START.value + 35 * WINDOW_NS],
        )
    client = publish(workspace)
    assert drift_shown(client) == shown
    scores = series(client, mlflow_runs(client)[DRIFT_RUN], "drift_score/gfm1")
    assert all(score == shown[0][1] * (window >= 35) for window, score in scores)


def test_windows_before_1970_are_logged(workspace):
    shift_ns = START.value + 3 * WINDOW_NS
    early = {
        name: rows.assign(window_start_ns=rows["window_start_ns"] - shift_ns)
        for name, rows in results_of(np.ones(6)).items()
    }
    client = publish(workspace.run(early))
    run_id = mlflow_runs(client)[DER_RUN].info.run_id
    points = client.get_metric_history(run_id, f"parameter/{DROOP}")
    assert sorted(point.step for point in points) == [-30, -20, -10, 0, 10, 20]
    assert [file.path for file in client.list_artifacts(run_id, "windows")] == [
        "windows/1969-12-31T23.parquet",
        "windows/1970-01-01T00.parquet",
    ]


def test_restoring_the_experiment_brings_back_no_untrue_run(workspace):
    client = publish(workspace.run(STEP))
    deleted = mlflow_runs(client)[DER_RUN].info.run_id
    client.delete_run(deleted)
    successor = mlflow_runs(publish(assess(workspace, (DROOP, 0, 60, 22, 0.1, "droop"))))[DER_RUN]
    assert series(client, successor, f"parameter/{DROOP}")[0][0] == 0

    client.delete_experiment("1")
    assert mlflow_runs(publish(workspace))[DER_RUN].info.run_id == successor.info.run_id
    assert client.get_run(deleted).data.tags["superseded_by"] == successor.info.run_id


def test_runs_that_a_kill_left_unrecorded_are_superseded(workspace, monkeypatch):
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):

        def killed(*_):
            raise KeyboardInterrupt

        patch.setattr(MlflowClient, "set_terminated", killed)
        publish(workspace.run(STEP))
    client = publish(workspace)
    assert set(mlflow_runs(client)) == {DER_RUN, DRIFT_RUN, "harbour / baseline", *VIEWS}
    statuses = sorted((r.data.tags["superseded"], r.info.status) for r in every_run(client))
    assert statuses == [("false", "FINISHED")] * 5 + [("true", "KILLED")] * 2


@pytest.mark.parametrize(("first_window", "is_kept"), [(20, True), (19, False)])
def test_appended_data_that_revise_the_last_windows_supersede_nothing(
    workspace, first_window, is_kept
):
    read_file(workspace, 1, 0, 20)
    before = mlflow_runs(publish(workspace.run(STEADY, range(20))))[DER_RUN]
    read_file(workspace, 2, first_window, 30)
    client = publish(workspace.run(results_of(np.ones(30), seed=1), range(12, 30)))
    after = mlflow_runs(client)[DER_RUN]
    assert (after.info.run_id == before.info.run_id) == is_kept
    droops = series(client, after, f"parameter/{DROOP}")
    assert len(dict(droops)) == len(droops)
    assert droops[-1][0] == 29
