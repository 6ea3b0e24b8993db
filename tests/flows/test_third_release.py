"""A workspace of the release before the register keeps its record, and takes a register."""

import json
import lzma
import tarfile
from pathlib import Path

import pytest

from flows.runner import run_fleet
from tests.support import runs
from tests.support.commands import answer, invoke
from tests.support.fleet_life import at, without_outputs
from tests.support.runs import editing, sql

MADE = Path(__file__).with_name("third_release")
ANSWERS = json.loads(lzma.decompress((MADE / "answers.json.xz").read_bytes()))
BATTERY, OVER, UNDER = (alert["alert_id"] for alert in ANSWERS["alerts"])


def test_it_opens_whole_raises_nothing_and_follows_a_register(tmp_path):
    """The archive has gone, so the measurements that retention dropped stay so."""
    with tarfile.open(MADE / "workspace.tar.xz") as packed:
        packed.extractall(tmp_path, filter="data")
    (tmp_path / "island").mkdir()
    fleet, workspace = tmp_path / "fleet.yaml", tmp_path / "workspace"

    def as_released(table, leaving_out=""):
        rows, names = (
            json.loads(invoke("export", table, "-w", workspace).stdout),
            ANSWERS[table][0],
        )
        return [
            [{n: row[n] for n in names if n != leaving_out} for row in each]
            for each in (rows, ANSWERS[table])
        ]

    for now, then in map(as_released, ("alerts", "assessments")):
        assert now == then
    with runs.shared_prefect(tmp_path / "prefect"), without_outputs():
        summary = run_fleet(fleet, workspace)
        assert (summary.new_alerts, summary.open_alerts, summary.warnings) == ([], 2, [])
        now, then = as_released("alerts", leaving_out="message")
        assert now == [pytest.approx(row) for row in then]
        assert (
            answer("baseline", "history", "-w", workspace)["decisions"]
            == ANSWERS["history"]["decisions"]
        )

        with editing(fleet) as document:
            [site] = document["microgrids"]
            site |= {"name": "skerry", "former_names": ["island"]}
            site["ders"][0] |= {"name": "bess", "former_names": ["battery"]}
            site["ders"][1]["changes"] = [{"from": at(360), "nameplate": {"over_droop_percent": 3}}]
        assert run_fleet(fleet, workspace).new_alerts == []
    assert set(sql(workspace, "SELECT alert_id, microgrid, der, state FROM alerts")) == {
        (BATTERY, "skerry", "bess", "open"),
        (OVER, "skerry", "pv", "withdrawn"),
        (UNDER, "skerry", "pv", "accepted"),
    }
    assert sql(
        workspace, "SELECT DISTINCT microgrid, count(*) FROM windows GROUP BY microgrid, der"
    ) == [("skerry", 84)]
