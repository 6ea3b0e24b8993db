"""What publishing `results/` costs a scheduled run: python -m tests.benchmarks.publishing_speed"""

import tempfile
import time
from pathlib import Path

from flows.warehouse.database.connection import Warehouse
from flows.warehouse.output.publishing import publish_results
from flows.warehouse.progress import changes

MICROGRIDS, WINDOWS_A_RUN, STEP_NS = 10, 12, 10**10
# About what a DER's ok window has with all methods: its count of rows, and their other columns.
TABLES = {
    "windows": (1, "'ok' AS status, '' AS reason, '' AS settings_hash, 1 AS run_id"),
    "estimates": (8, "'m' AS method, 'p' || i AS parameter, random() AS value, random() std_error"),
    "coefficients": (24, "'m' AS method, 'e' AS equation, 't' || i AS term, random() AS value"),
    "metrics": (28, "'m' AS method, 'e' AS equation, 'm' || i AS metric, random() AS value"),
}


def add_windows(warehouse, first, end):
    with warehouse.write() as connection:
        for microgrid in map(str, range(MICROGRIDS)):
            for table, (rows, columns) in TABLES.items():
                connection.execute(
                    f"INSERT INTO {table} BY NAME SELECT ? AS microgrid, 'der' || d AS der, "
                    f"w * {STEP_NS} AS window_start_ns, {columns} "
                    f"FROM range({first}, {end}) a(w), range(4) b(d), range({rows}) c(i)",
                    [microgrid],
                )
            changes.log_change(connection, microgrid, first * STEP_NS)


def main():
    with tempfile.TemporaryDirectory() as folder:
        warehouse, results = Warehouse(Path(folder, "warehouse.duckdb")), Path(folder, "results")
        warehouse.create_or_migrate()
        stored = 0
        for history in (12, 600, 1200, 4320):
            add_windows(warehouse, stored, history)
            publish_results(warehouse, results)
            stored = history + WINDOWS_A_RUN
            add_windows(warehouse, history, stored)
            began_s = time.process_time()
            publish_results(warehouse, results)
            cpu_ms = 1000 * (time.process_time() - began_s) / MICROGRIDS
            sizes = [path.stat().st_size for path in results.glob("*/part.*")]
            print(
                f"after {history / 6:4.0f} minutes: {cpu_ms:4.0f} CPU ms a microgrid of 4 DERs, "
                f"which has {len(sizes) / MICROGRIDS:.0f} files "
                f"and {sum(sizes) / MICROGRIDS / 1e6:.1f} MB"
            )


if __name__ == "__main__":
    main()
