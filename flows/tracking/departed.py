"""Closes the runs of sites that were renamed or have left the fleet file."""

from collections.abc import Sequence

from data_contracts.fleet import Microgrid
from flows.tracking import registry, runs
from flows.tracking.mlflow_store import Tracking
from flows.warehouse.mlflow import progress


def close_departed(tracking: Tracking, microgrids: Sequence[Microgrid]) -> None:
    """A renamed site gets new runs with its whole history, and keeps its model's versions."""
    warehouse = tracking.workspace.warehouse
    with warehouse.read() as connection:
        departed = progress.departed_microgrids(connection, tracking.identity)
    present = {former: each.name for each in microgrids for former in each.former_names}
    for name in departed:
        found = runs.search(tracking, runs.owned_by(tracking, name))
        if name in present:
            registry.follow_rename(tracking, name, present[name])
            found += runs.search(tracking, runs.keyed_as(tracking, name, registry.ALIAS))
        runs.supersede(tracking, [(run, None) for run in found])
        with warehouse.write() as connection:
            progress.forget_points(connection, [run.info.run_id for run in found])
            progress.forget_progress(connection, tracking.identity, name)
