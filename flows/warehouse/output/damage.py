"""Stored and published files that were damaged since the last run."""

from pathlib import Path

from duckdb import DuckDBPyConnection

from data_contracts.contracts.plain_names import plain_name
from flows.common.health import Code, Finding
from flows.warehouse.archive.catalog import microgrid_names
from flows.warehouse.archive.damage import unnoticed
from flows.warehouse.output import exports, published_files


def damaged_files(connection: DuckDBPyConnection, results_dir: Path) -> list[Finding]:
    owners = {plain_name(name): name for name in microgrid_names(connection)}
    paths: dict[str | None, list[str]] = {}
    for table in exports.TABLES:
        for name in published_files.inspect(connection, results_dir / table).damaged:
            paths.setdefault(owners.get(name.split(".")[1]), []).append(f"results/{table}/{name}")
    stored = [Finding(name, Code.FILE_DAMAGED, text) for name, text in unnoticed(connection)]
    return stored + [
        Finding(
            microgrid,
            Code.FILE_DAMAGED,
            f"the published file {first} is damaged or missing"
            + f", like {len(others):,} more" * bool(others)
            + ". The next run writes it again",
        )
        for microgrid, (first, *others) in paths.items()
    ]
