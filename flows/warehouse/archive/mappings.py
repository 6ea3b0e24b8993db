"""The mappings that files were read with, and what an edit of one means for what is stored."""

import json
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from duckdb import DuckDBPyConnection

from data_contracts.archive.dated import dated_settings
from data_contracts.credentials import redact
from data_contracts.fleet import DerSpec, Microgrid, Source
from flows.common.hashing import digest


def adopted(connection: DuckDBPyConnection, microgrid: Microgrid) -> Microgrid | None:
    """The microgrid as its files were last read; the very one, if it has not been edited."""
    query = "SELECT declared FROM adopted_microgrids WHERE microgrid = ?"
    for (declared,) in connection.execute(query, [microgrid.name]).fetchall():
        is_same = declared == _declared(microgrid)
        return microgrid if is_same else Microgrid.model_validate_json(declared)
    return None


def adopt(connection: DuckDBPyConnection, microgrid: Microgrid) -> None:
    connection.execute("DELETE FROM adopted_microgrids WHERE microgrid = ?", [microgrid.name])
    row = [microgrid.name, _declared(microgrid)]
    connection.execute("INSERT INTO adopted_microgrids VALUES (?, ?)", row)


def _declared(microgrid: Microgrid) -> str:
    document = microgrid.model_dump(mode="json")
    for source in document["sources"]:
        source["path"] = redact(source["path"])
    return json.dumps(document)


def stored_settings(connection: DuckDBPyConnection, microgrid: str) -> dict[str, dict[str, Any]]:
    """By hash, the settings of the microgrid's readings."""
    rows = connection.execute(
        "FROM mappings WHERE reading_hash IN "
        "(SELECT reading_hash FROM readings WHERE microgrid = ?)",
        [microgrid],
    ).fetchall()
    return {reading_hash: json.loads(settings) for reading_hash, settings in rows}


def remember(connection: DuckDBPyConnection, microgrid: Microgrid) -> None:
    """Keep its sources' settings, for as long as frames that were read with them are stored."""
    for index in range(len(microgrid.sources)):
        settings = dated_settings(microgrid, index)
        connection.execute(
            "INSERT INTO mappings SELECT $1, $2 "
            "WHERE $1 NOT IN (SELECT reading_hash FROM mappings)",
            [digest(settings), json.dumps(settings)],
        )


def follow_edit(connection: DuckDBPyConnection, before: Microgrid, now: Microgrid) -> Microgrid:
    """Follow the sources to their new places, and return the former DERs with those sources."""
    remember(connection, before)
    if moves := _moves(before.sources, now.sources):
        cases = " ".join(f"WHEN {old} THEN {new}" for old, new in moves.items())
        for table in ("files", "readings"):
            connection.execute(
                f"UPDATE {table} SET source_index = CASE source_index {cases} END "
                "WHERE microgrid = ? AND source_index IN ?",
                [now.name, list(moves)],
            )
    # At once, so that a run that is killed does not move them twice.
    ders = [der for der in before.ders if _fits(der, now)]
    adopt(connection, before := now.model_copy(update={"ders": ders or now.ders}))
    return before


def spare_files(connection: DuckDBPyConnection, now: Microgrid) -> None:
    """Count as read the files that would give nothing new, as when a DER is renamed or removed."""
    stored = stored_settings(connection, now.name)
    for index in range(len(now.sources)):
        settings = dated_settings(now, index)
        connection.execute(
            """
            UPDATE files SET reading_hash = $1
            WHERE microgrid = $2 AND source_index = $3 AND status = 'ingested'
            AND reading_hash != $1 AND reading_id IN (
                SELECT reading_id FROM readings WHERE reading_key != '' AND reading_hash IN $4)
            """,
            [digest(settings), now.name, index, ["", *_covering(stored, settings)]],
        )


def _moves(before: Sequence[Source], now: Sequence[Source]) -> dict[int, int]:
    """The new index of each source that has moved; a negative one if it has been removed."""
    free, places = dict(enumerate(now)), {}
    for is_same in (
        lambda old, new, _: old.name and old.name == new.name,
        lambda old, new, _: (old.path, old.sql) == (redact(new.path), new.sql),
        lambda _, __, in_place: in_place,
    ):
        for index, source in enumerate(before):
            found = [at for at, each in free.items() if is_same(source, each, at == index)]
            if found and index not in places:
                places[index] = found[0]
                del free[found[0]]
    moves = {index: places.get(index, -1 - index) for index in range(len(before))}
    return {old: new for old, new in moves.items() if old != new}


def _fits(der: DerSpec, microgrid: Microgrid) -> bool:
    names = {None, *(source.name for source in microgrid.sources)}
    specs = (spec for period in der.periods() for spec in period.spec.channels.values())
    return all(spec.source in names for spec in specs)


def _covering(stored: Mapping[str, dict[str, Any]], settings: dict[str, Any]) -> list[str]:
    """The hashes of settings that read all that these do, if under other DERs' names."""

    def parts(each: dict[str, Any]) -> set[str]:
        dated = [(0, each["ders"]), *each.get("changes", ())]
        common = [each["source"], each["nominal_frequency_hz"]]
        return {
            digest([common, [[start_ns, ders[der]] for start_ns, ders in dated]])
            for der in each["ders"]
        }

    return [key for key, each in stored.items() if parts(each) >= parts(settings)]


def without_edits(
    now: Microgrid, before: Microgrid, ders: Collection[str] | None = None
) -> Microgrid:
    """With these DERs, or all, mapped as they were before. Those that are new are left out."""
    former = {der.name: der for der in before.ders}
    kept = []
    for der in now.ders:
        was = next((former[n] for n in (der.name, *der.former_names) if n in former), None)
        if ders is not None and der.name not in ders:
            kept.append(der)
        elif was:
            kept.append(was.model_copy(update={"name": der.name, "former_names": der.former_names}))
    return now.model_copy(update={"ders": kept or before.ders})


def is_refuted(connection: DuckDBPyConnection, microgrid: Microgrid) -> bool:
    """Whether a source's files, which could be read before, are all rejected with this mapping."""
    hashes = [digest(dated_settings(microgrid, i)) for i in range(len(microgrid.sources))]
    rows = connection.execute(
        """
        FROM files f LEFT JOIN readings r USING (reading_id) SELECT f.source_index
        WHERE f.microgrid = $1 AND f.reading_hash = $2[f.source_index + 1] AND status != 'gone'
        GROUP BY ALL HAVING bool_and(status IN ('rejected', 'unreachable'))
            AND bool_or(status = 'rejected' AND r.reading_hash != f.reading_hash)
        """,
        [microgrid.name, hashes],
    ).fetchall()
    return bool(rows)
