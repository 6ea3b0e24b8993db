"""Makes a large fleet with a long history out of the demo's results, by copying rows in SQL."""

import json
import shutil

from flows.warehouse.database.workspace import Workspace
from flows.warehouse.progress import changes

DERS_EACH = 4
DEMO_STEP_NS = 10 * 10**9
# The demo's first windows, in which nothing has gone wrong yet.
HEALTHY_WINDOWS = 12
BY_WINDOW = ("windows", "estimates", "noise", "metrics", "coefficients")
CONCLUSIONS = ("drift_alerts", "drift_baselines", "assessments", "verdicts", "standings")
OTHERS = ("window_readings", "changes", "cursors", *CONCLUSIONS)
TIMES_FROM_NS = ["window_start", "span_start", "span_end", "closed_at", "since"]
# The report reads these two only near the end, and they hold most of a warehouse's rows.
RECENT_ONLY = {"metrics": 360, "coefficients": 0}


def copy_warehouse(demo, root):
    root.mkdir(parents=True, exist_ok=True)
    copy = Workspace(root)
    shutil.copy(demo.warehouse.path, copy.warehouse.path)
    shutil.copytree(demo.root / "measurements", root / "measurements")
    return copy


def segment(workspace, names, history_s, every_s):
    """Replaces the demo's microgrids by copies of the largest, in turn, with these names.

    Each copy's ten minutes come after `history_s` of healthy windows, one in `every_s`.
    """
    with workspace.warehouse.write() as connection:
        fleet = json.loads(connection.sql("FROM fleet").fetchall()[0][0])
        originals = [one for one in fleet["microgrids"] if len(one["ders"]) == DERS_EACH]
        sources = [originals[index % len(originals)] for index in range(len(names))]
        fleet["microgrids"] = [s | {"name": n} for s, n in zip(sources, names, strict=True)]
        connection.execute("UPDATE fleet SET fleet = ?", [json.dumps(fleet)])
        [(first_ns,)] = connection.sql("SELECT min(window_start_ns) FROM windows").fetchall()
        for table in BY_WINDOW:
            connection.execute(
                f"CREATE TABLE healthy_{table} AS FROM {table} WHERE window_start_ns < ?",
                [first_ns + HEALTHY_WINDOWS * DEMO_STEP_NS],
            )
    for source, name in zip(sources, names, strict=True):
        with workspace.warehouse.write() as connection:
            _copy_microgrid(connection, source["name"], name, first_ns, history_s, every_s)


def add_two_minutes(workspace, names):
    """Repeats each microgrid's last two minutes after its end, as a run would add them."""
    span_ns = 12 * DEMO_STEP_NS
    with workspace.warehouse.write() as connection:
        latest = "SELECT max(window_start_ns) FROM windows WHERE microgrid IN ?"
        [(last_ns,)] = connection.execute(latest, [names]).fetchall()
        for table in BY_WINDOW:
            connection.execute(
                f"""
                INSERT INTO {table} BY NAME
                SELECT * EXCLUDE (window_start) REPLACE (
                    window_start_ns + {span_ns} AS window_start_ns)
                FROM {table} WHERE window_start_ns > {last_ns - span_ns} AND microgrid IN ?
                """,
                [names],
            )
        for name in names:
            changes.log_change(connection, name, last_ns + DEMO_STEP_NS - span_ns)


def _copy_microgrid(connection, source, name, first_ns, history_s, every_s):
    names = {"source": source, "name": name}
    for table in BY_WINDOW:
        count = min(history_s // every_s, RECENT_ONLY.get(table, history_s))
        connection.execute(
            f"""
            INSERT INTO {table} BY NAME
            SELECT h.* EXCLUDE (window_start) REPLACE (
                $name AS microgrid, {first_ns} + back * {every_s * 10**9} AS window_start_ns)
            FROM range(-{count}, 0) r(back) JOIN healthy_{table} h
                ON (window_start_ns - {first_ns}) // {DEMO_STEP_NS} = hash(back) % {HEALTHY_WINDOWS}
            WHERE microgrid = $source
            """,
            names,
        )
    for table in (*BY_WINDOW, *OTHERS, "readings"):
        # A copy's readings keep their ids, and so share the original's measurements.
        connection.execute(
            f"""
            INSERT INTO {table} BY NAME
            SELECT * REPLACE ($name AS microgrid)
            FROM (SELECT COLUMNS(lambda c: c NOT IN {TIMES_FROM_NS}) FROM {table})
            WHERE microgrid = $source
            """,
            names,
        )
