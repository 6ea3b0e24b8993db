"""One DER's open assessments, with why it lacks the others."""

import json

from duckdb import DuckDBPyConnection

from data_contracts.exports.knowledge import Knowledge
from pcsindy_core.assessment.records import Assessment, Inactivity, PresentSettings

_OWN = "WHERE microgrid = ? AND der = ?"


def read_knowledge(connection: DuckDBPyConnection, microgrid: str, der: str) -> Knowledge:
    rows = connection.execute(
        "SELECT parameter, span_start_ns, span_end_ns, value, std_error, law "
        f"FROM assessments {_OWN} AND closed_at_ns IS NULL",
        [microgrid, der],
    ).fetchall()
    texts = connection.execute(
        f"SELECT missing, inactive, pictures FROM standings {_OWN}", [microgrid, der]
    ).fetchone()
    missing, inactive, plots = map(json.loads, texts or ("{}",) * 3)
    idle = {name: Inactivity(*one) for name, one in inactive.items()}
    return Knowledge(PresentSettings(tuple(Assessment(*row) for row in rows), missing, idle), plots)
