"""What a comparison needs to know of the warehouse."""

from dataclasses import dataclass

import pandas as pd
from duckdb import DuckDBPyConnection

from data_contracts.credentials import redact
from data_contracts.fleet import Fleet, Microgrid
from flows.common.hashing import digest
from flows.warehouse.archive import files
from flows.warehouse.archive.catalog import stored_fleet
from flows.warehouse.drift.baselines import ReferencePeriod, reference_periods_by_der
from pcsindy_core.errors import UsageError


@dataclass(frozen=True)
class StoredData:
    """A microgrid's stored measurements, and what its DERs' Ξ are compared with."""

    # first_ns, last_ns, rate_hz and key of each span of each reading.
    spans: pd.DataFrame
    references: dict[str, list[ReferencePeriod]]
    # The spans whose measurements have been dropped.
    expired: pd.DataFrame

    @property
    def spans_ns(self) -> list[tuple[int, int]]:
        return list(zip(self.spans["first_ns"], self.spans["last_ns"], strict=True))

    @property
    def rate_hz(self) -> float:
        return max(self.spans["rate_hz"], default=0.0)

    def data_hash(self, first_ns: int, last_ns: int) -> str:
        return digest(_within(self.spans, first_ns, last_ns)["key"].tolist())

    def has_dropped(self, first_ns: int, last_ns: int) -> bool:
        return len(_within(self.expired, first_ns, last_ns)) > 0

    def references_at(self, time_ns: int) -> dict[str, dict[str, float]]:
        return {
            der: values
            for der, periods in self.references.items()
            for from_ns, values in periods
            if from_ns <= time_ns
        }


def _within(spans: pd.DataFrame, first_ns: int, last_ns: int) -> pd.DataFrame:
    return spans[(spans["last_ns"] >= first_ns) & (spans["first_ns"] <= last_ns)]


def stored_data(connection: DuckDBPyConnection, microgrid: Microgrid) -> StoredData:
    spans = connection.execute(
        """
        SELECT first_ns, last_ns, rate_hz, state = 'stored' AS is_stored,
            concat_ws(' ', source_index, content_hash, reading_hash, first_ns, last_ns) AS key
        FROM readings JOIN spans USING (reading_id)
        WHERE microgrid = ? AND state != 'replaced' ORDER BY ALL
        """,
        [microgrid.name],
    ).df()
    references = reference_periods_by_der(connection, microgrid)
    return StoredData(spans[spans["is_stored"]], references, spans[~spans["is_stored"]])


def fleet_to_ingest(connection: DuckDBPyConnection, fleet: Fleet) -> Fleet:
    """The fleet with the windows of the last run, since new files queue those for the next one.

    Reading a microgrid in another way would replace the measurements that production rests on.
    """
    if not connection.sql("FROM fleet").fetchall():
        return fleet
    production = stored_fleet(connection)
    known = {microgrid.name: _reading(microgrid) for microgrid in production.microgrids}
    for microgrid in fleet.microgrids:
        if known.get(microgrid.name, _reading(microgrid)) != _reading(microgrid):
            raise UsageError(
                f"the fleet file gives {microgrid.name} other sources or channels than this "
                "workspace's last run had. Run `pcsindy run` with it first, or name another "
                "--workspace"
            )
    windows = {key: getattr(production, key) for key in ("window_s", "step_s", "validation_s")}
    return fleet.model_copy(update=windows)


def _reading(microgrid: Microgrid) -> tuple[list[str], list[str]]:
    return [redact(source.path) for source in microgrid.sources], files.reading_hashes(microgrid)
