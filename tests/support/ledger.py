"""A run's listing and parsing, with a dictionary in place of the warehouse."""

from dataclasses import replace

from data_contracts.archive.finding import list_files
from data_contracts.fleet import load_fleet
from flows.common.file_jobs import FileJob, FileStatus
from flows.runtime.parsing import parse_files


class Ledger:
    def __init__(self, fleet_path):
        self.fleet_path, self.outcomes = fleet_path, {}

    def run(self, after_listing=lambda: None):
        """The outcomes of the files that had to be read."""
        fleet = load_fleet(self.fleet_path)
        [microgrid] = fleet.microgrids
        known = [replace(each.job.file, piece=None) for each in self.outcomes.values()]
        listed = list_files(fleet, microgrid, known)
        after_listing()
        self.outcomes = {
            file.url: before
            for file in listed
            if (before := self.outcomes.get(file.url))
            and before.job.file == file
            and before.status != FileStatus.UNREACHABLE
        }
        jobs = [FileJob(file, "") for file in listed if file.url not in self.outcomes]
        blocks = str(self.fleet_path.with_name("blocks"))
        outcomes = parse_files(microgrid, jobs, blocks, last_attempt=True)
        self.outcomes |= {outcome.job.file.url: outcome for outcome in outcomes}
        return outcomes

    @property
    def rows(self):
        return rows_in(self.outcomes.values())


def rows_in(outcomes):
    return sum(outcome.contents.rows for outcome in outcomes if outcome.contents)
