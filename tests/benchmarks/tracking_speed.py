"""CPU time of catching MLflow up with two new minutes: `python -m tests.benchmarks.tracking_speed`.

One run identifies two simulated minutes. Their rows are then copied to more microgrids and later
times, so that a long history costs little but what is measured.
"""

import argparse
import tempfile
import time
from pathlib import Path

from flows.runtime.environment import set_default_environment

set_default_environment()

from data_contracts.fleet import load_fleet  # noqa: E402
from flows.tracking.catching_up import catch_up  # noqa: E402
from flows.tracking.mlflow_store import open_tracking  # noqa: E402
from flows.warehouse.archive import catalog  # noqa: E402
from flows.warehouse.database.workspace import Workspace  # noqa: E402
from flows.warehouse.progress import changes  # noqa: E402
from pcsindy_core.results import METHODS  # noqa: E402
from tests.support import runs  # noqa: E402

PIECE_NS = 120 * 10**9
BY_WINDOW = ("windows", "estimates", "metrics", "coefficients", "drift_scores")
ONCE = ("assessments", "verdicts", "drift_baselines")


def copy_rows(connection, table, names, replaced=""):
    connection.execute(
        f"""
        INSERT INTO {table} BY NAME
        SELECT rows.* REPLACE (name AS microgrid {replaced})
        FROM (SELECT COLUMNS(lambda c: c NOT IN (
            'window_start', 'span_start', 'span_end', 'closed_at', 'since'))
            FROM {table} WHERE microgrid = 'north') rows, (SELECT unnest(?) AS name)
        """,
        [names],
    )


def add_piece(workspace, names, piece):
    with workspace.warehouse.write() as connection:
        for table in BY_WINDOW:
            later = f", window_start_ns + {piece * PIECE_NS} AS window_start_ns"
            # Values that never moved would leave the summaries as they are, and so cost less.
            later += f", value * {1 + piece / 1000} AS value" * (table in ("estimates", "metrics"))
            copy_rows(connection, table, names, later)
        connection.execute("UPDATE assessments SET value = value * 1.0001")
        for number, name in enumerate(names):
            reading_id = 1000 + piece * len(names) + number
            connection.execute(
                "INSERT INTO readings SELECT * REPLACE (? AS reading_id, ? AS microgrid) "
                "FROM readings WHERE microgrid = 'north'",
                [reading_id, name],
            )
            first_ns = runs.START.value + piece * PIECE_NS
            span = [reading_id, first_ns, first_ns + PIECE_NS - 1]
            connection.execute("INSERT INTO spans VALUES (?, ?, ?)", span)
            # A run also redoes the segment before the new data.
            changes.log_change(connection, name, runs.START.value + (piece - 1) * PIECE_NS)


def measure(folder, microgrids, pieces):
    path = folder / "archive/fleet.yaml"
    if not path.exists():
        runs.simulated_fleet(path.parent, duration_s=120, file_s=120, methods=list(METHODS))
        assert runs.pcsindy("run", path, "-w", folder / "workspace").returncode == 0
    workspace, fleet = Workspace(folder / "workspace"), load_fleet(path)
    names = [f"copy-{number}" for number in range(microgrids)]
    copies = [fleet.microgrids[0].model_copy(update={"name": name}) for name in names]
    with workspace.warehouse.write() as connection:
        catalog.adopt_settings(connection, fleet.model_copy(update={"microgrids": copies}))
        for table in ONCE:
            copy_rows(connection, table, names)
    for piece in range(pieces):
        add_piece(workspace, names, piece)
        started_s = time.process_time()
        with workspace.warehouse.kept_open():
            assert catch_up(open_tracking(workspace), copies) == []
        cpu_s = (time.process_time() - started_s) / microgrids
        print(f"after {piece:3} earlier runs: {cpu_s:.3f} CPU s a microgrid", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--microgrids", type=int, default=10)
    parser.add_argument("--runs", type=int, default=101)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        measure(Path(temporary), arguments.microgrids, arguments.runs)
