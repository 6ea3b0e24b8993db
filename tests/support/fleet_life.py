"""A small island lives through edits, late files, wrong clocks and kills, in a seeded order."""

import random
import shutil
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from unittest.mock import patch

import pandas as pd
import yaml

from flows.runner import run_fleet
from flows.warehouse.database.connection import Warehouse
from tests.support import small_island
from tests.support.commands import invoke
from tests.support.runs import sql

DURATION_S, RETUNE_S = 720, 360
ROLLOVER = pd.Timedelta(weeks=1024)
# The battery's retune is never declared. The PV's is, sooner or later.
EDITS = ("rename site", "rename unit", "rating", "retune", "outage", "tags")
# These are undone again.
MISTAKES = ("typo", "unit left out")


class Killed(BaseException):
    """No stage may catch it."""


def at(seconds):
    return (small_island.START + pd.Timedelta(seconds=seconds)).isoformat()


def fleet_after(edits):
    def der(name, kind, nameplate):
        channels = {
            "frequency": {"column": "f", "unit": "Hz"},
            "active_power": {"column": name, "unit": "MW"},
        }
        keys = {"kind": kind, "measured_at": "terminal", "base_power_mva": 1}
        return {"name": name, "channels": channels, "nameplate": nameplate, **keys}

    def droops(percent):
        return {"over_droop_percent": percent, "under_droop_percent": percent}

    battery, pv = der("battery", "gfm", {"droop_percent": 5}), der("pv", "gfl", droops(4))
    site = {"name": "island", "nominal_frequency_hz": 60, "ders": [battery, pv]}
    site["sources"] = [{"path": "island/*.parquet"}]
    if "rename site" in edits:
        site |= {"name": "skerry", "former_names": ["island"]}
    if "rename unit" in edits:
        battery |= {"name": "bess", "former_names": ["battery"]}
    if "rating" not in edits:
        battery["base_power_mva"] = 1.25
    if "retune" in edits:
        pv["changes"] = [{"from": at(RETUNE_S), "nameplate": droops(3)}]
    if "outage" in edits:
        pv["outages"] = [{"start": at(130), "end": at(160)}]
    if "tags" in edits:
        site["tags"] = {"region": "north"}
    if "typo" in edits:
        battery["channels"]["active_power"]["column"] = "batery"
    if "unit left out" in edits:
        site["ders"].remove(pv)
    return {"methods": ["pcsindy"], "microgrids": [site]}


def write_files(folder):
    """Returns them in order of time."""
    (folder / "island").mkdir(parents=True)
    small_island.write_files(folder, 0, DURATION_S, {0: 5, RETUNE_S: 5.5}, {0: 4, RETUNE_S: 3})
    return sorted(folder.glob("island/*.parquet"))


@contextmanager
def without_outputs():
    """MLflow and the report cost more than all the stages before them."""
    with ExitStack() as stack:
        for name in ("track", "write_report"):
            stack.enter_context(patch(f"flows.fleet_flow.{name}", lambda *_, **__: None))
        yield


class Life:
    def __init__(self, folder, files=()):
        self.fleet, self.workspace = folder / "fleet.yaml", folder / "workspace"
        self.archive, self.files = folder / "island", files
        self.archive.mkdir(parents=True, exist_ok=True)
        self.edits, self.alert_ids, self.announced = set(), set(), Counter()
        # What happened, for the message of a failure.
        self.story = []

    def live(self, seed, runs):
        """Steps of one chain keep their order, and the chains are shuffled into one another."""
        chance = random.Random(seed)
        misdated, *others = chance.sample(self.files, len(self.files))
        mistake = chance.choice(MISTAKES)
        self.deliver(others.pop())
        chains = [[partial(self.deliver, file)] for file in others]
        chains += [[partial(self.edits.add, edit)] for edit in EDITS]
        chains.append([partial(self.edits.add, mistake), partial(self.edits.remove, mistake)])
        mend = chance.choice([self.shift, self.replace])
        chains.append([partial(self.misdate, misdated), partial(mend, misdated)])
        chains.append([self.drop_oldest])
        places = [chain for chain in chains for _ in chain]
        chance.shuffle(places)
        running = set(chance.sample(range(len(places)), runs))
        for index, chain in enumerate(places):
            self.story.append(step := chain.pop(0))
            step()
            if index in running:
                self.run(killed_at=chance.choice([None, chance.randrange(1, 9)]))
        self.run()

    def deliver(self, file):
        shutil.copy(file, self.archive)

    def misdate(self, file):
        frames = pd.read_parquet(file)
        frames.assign(time=frames["time"] - ROLLOVER).to_parquet(self.archive / f"x{file.name}")

    def shift(self, file):
        self._decide("shift", file, "--by", "1024w")

    def replace(self, file):
        self._decide("withdraw", file)
        self.deliver(file)

    def _decide(self, action, file, *options):
        if not self._has_read(f"x{file.name}"):
            self.run()
        invoke("files", action, f"x{file.name}", *options, "--workspace", self.workspace)

    def drop_oldest(self):
        """The archive drops a file, once all its channels have been read."""
        oldest = min(self.archive.glob("0*.parquet"))
        mistakes = self.edits & set(MISTAKES)
        self.edits -= mistakes
        if mistakes or not self._has_read(oldest.name):
            self.run()
        self.edits |= mistakes
        oldest.unlink()

    def _has_read(self, name):
        return sql(self.workspace, f"FROM files WHERE url LIKE '%/{name}'")

    def run(self, killed_at=None):
        """It is killed just before the commit with this number, if it gets so far."""
        self.story.append(f"run {killed_at or ''}")
        self.fleet.write_text(yaml.safe_dump(fleet_after(self.edits)))
        write, commits = Warehouse.write, Counter()

        @contextmanager
        def dying(warehouse):
            with write(warehouse) as connection:
                yield connection
                commits["tried"] += warehouse.path.name == "warehouse.duckdb"
                if killed_at and commits["tried"] >= killed_at:
                    raise Killed

        with without_outputs(), patch.object(Warehouse, "write", dying), suppress(Killed):
            self.summary = run_fleet(self.fleet, self.workspace)
            self.announced.update(alert["alert_id"] for alert in self.summary.new_alerts)
        stored = {alert_id for (alert_id,) in sql(self.workspace, "SELECT alert_id FROM alerts")}
        assert self.alert_ids <= stored, f"an alert was deleted: {self.story}"
        self.alert_ids = stored

    def outcome(self):
        """Its assessments, verdicts, baselines and open alerts, each by what it is about."""
        queries = {
            "assessments": "parameter, span_start, span_end, closed_at, value FROM assessments",
            "verdicts": "parameter, outcome, declared, coalesce(value, 0) FROM verdicts",
            "baselines": "parameter, origin, valid_from_ns, value FROM drift_baselines",
            "alerts": "kind, parameter, onset, after FROM alerts WHERE state = 'open'",
            "windows": "status, count(*) FROM windows GROUP BY ALL",
        }
        rows = [
            (table, *row)
            for table, query in queries.items()
            for row in sql(self.workspace, f"SELECT microgrid, der, {query}")
        ]
        found = {tuple(map(str, row[:-1])): row[-1] for row in rows}
        assert len(found) == len(rows), "a row is stored twice"
        return found
