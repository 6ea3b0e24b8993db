"""What the warehouse lacks for a validated chunk, and the stored rows that the rest builds on."""

from collections import defaultdict

import numpy as np
from duckdb import DuckDBPyConnection, DuckDBPyRelation

from flows.common.fingerprints import Fingerprint, Work
from flows.common.validated import Assignment, Gain, ValidatedChunk
from flows.warehouse.database.connection import sql_among
from pcsindy_core.estimators.noise_aware import Estimate, Verdict
from pcsindy_core.reasons import Code
from pcsindy_core.results import COLUMNS, NOISE_AWARE, Mode, Status
from pcsindy_core.signals import IntArray


def assign(connection: DuckDBPyConnection, validated: ValidatedChunk) -> Assignment:
    name = validated.chunk.microgrid.name
    rows = connection.execute(
        "SELECT window_start_ns, fit_hash, score_hash, methods FROM window_inputs "
        "WHERE microgrid = ? AND window_start_ns BETWEEN ? AND ?",
        [name, *validated.chunk.span_ns],
    ).fetchall()
    stored = {t: Fingerprint(fit, score, frozenset(methods)) for t, fit, score, methods in rows}
    starts_ns, gaining, losing = defaultdict(list), defaultdict(list), defaultdict(list)
    for start_ns, now in validated.fingerprints.items():
        starts_ns[work := now.work_after(stored.get(start_ns))].append(start_ns)
        if work is Work.KEEP:
            gaining[now.methods - stored[start_ns].methods].append(start_ns)
            losing[stored[start_ns].methods - now.methods].append(start_ns)
    rescored_ns = np.array(starts_ns[Work.SCORE], np.int64)
    return Assignment(
        validated,
        np.array(starts_ns[Work.FIT], np.int64),
        rescored_ns,
        _verdicts(connection, name, rescored_ns) if len(rescored_ns) else {},
        {new: _gain(connection, name, np.array(each)) for new, each in gaining.items() if new},
        {old: np.array(each) for old, each in losing.items() if old},
    )


def _stored(
    connection: DuckDBPyConnection, table: str, microgrid: str, starts_ns: IntArray
) -> DuckDBPyRelation:
    only = f"AND method = '{NOISE_AWARE}'" if "method" in COLUMNS[table] else ""
    return connection.sql(
        f"SELECT {', '.join(COLUMNS[table])} FROM {table} WHERE microgrid = ? "
        f"AND {sql_among('window_start_ns', starts_ns)} {only}",
        params=[microgrid],
    )


def _gain(connection: DuckDBPyConnection, microgrid: str, starts_ns: IntArray) -> Gain:
    tables = (_stored(connection, each, microgrid, starts_ns) for each in ("windows", "estimates"))
    return Gain(starts_ns, *(rows.df() for rows in tables))


def _verdicts(
    connection: DuckDBPyConnection, microgrid: str, starts_ns: IntArray
) -> dict[str, dict[int, Verdict]]:
    parameters: dict[tuple[str, int], dict[str, Estimate]] = defaultdict(dict)
    estimates = _stored(connection, "estimates", microgrid, starts_ns).fetchall()
    for der, start_ns, _, name, value, std_error in estimates:
        parameters[der, start_ns][name] = Estimate(
            value, np.nan if std_error is None else std_error
        )
    verdicts: dict[str, dict[int, Verdict]] = defaultdict(dict)
    windows = _stored(connection, "windows", microgrid, starts_ns).fetchall()
    for der, start_ns, status, reason, code, mode in windows:
        verdicts[der][start_ns] = Verdict(
            Status(status),
            reason,
            parameters[der, start_ns],
            code=Code(code),
            mode=mode and Mode(mode),
        )
    return dict(verdicts)
