"""DuckDB → MLflow: catch up with whatever MLflow has not seen, however long it was away."""

import logging
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

from data_contracts.fleet import Fleet
from flows.ground.errors import FatalError, describe_error
from flows.ground.journal import Journal
from flows.runtime.spool import Spool, Spools, spool
from flows.runtime.stages import stage_flow, stage_task
from flows.runtime.workers import Workers
from flows.tracking.catching_up import Delivery, catch_up, keep_parcels
from flows.tracking.mlflow_store import Address, Tracking, open_tracking, rejoin
from flows.tracking.sending import Parcel, send_runs
from flows.warehouse.mlflow_ledger import Ledger
from flows.warehouse.workspace import Workspace

# Adding to so many runs takes about as long as identifying a full chunk.
_RUNS_PER_JOB = 64


@dataclass(frozen=True)
class Shipment:
    address: Address
    parcel: Parcel
    ticket: Spool
    spools: Spools

    @property
    def load(self) -> float:
        return len(self.parcel.plan.updates) / _RUNS_PER_JOB


@stage_task("log-to-mlflow")
def log_runs(shipment: Shipment) -> Ledger | str:
    """The new ledger, or why the coordinator must send the parcel itself."""
    try:
        # Dask repeats a task whose worker it has lost, which would create its new runs twice.
        shipment.ticket.use_up()
        return send_runs(rejoin(shipment.address), shipment.parcel)
    except Exception as error:  # MLflow's stores and clients share no narrower base
        return describe_error(error)


@stage_flow("track")
def track(fleet: Fleet, workspace: Workspace, workers: Workers, journal: Journal) -> None:
    """Log what is new to MLflow, and register the baselines."""
    bar = journal.progress.add_task("Logging to MLflow", total=1)
    with journal.tolerating("MLflow is behind, and the next run will catch it up"):
        tracking = open_tracking(workspace)
        can_help = workers.are_processes and (workers.are_local or tracking.is_served)
        warnings = catch_up(
            tracking,
            fleet.microgrids,
            on_progress=lambda share: journal.progress.update(bar, completed=share),
            courier=_Courier(tracking, workers).carry if can_help else keep_parcels,
        )
        journal.warn(*warnings)


@dataclass
class _Courier:
    """Hands parcels to the workers, until one fails: it may lack an address or a password."""

    tracking: Tracking
    workers: Workers
    has_failed: bool = False

    def carry(self, parcels: Iterator[Parcel]) -> Iterator[Delivery]:
        for shipment, outcome in self.workers.submit_each(log_runs, self._shipments(parcels)):
            yield shipment.parcel.plan, partial(self._receipt, outcome)
            shipment.spools.remove()
        yield from keep_parcels(parcels)

    def _shipments(self, parcels: Iterable[Parcel]) -> Iterator[Shipment]:
        for parcel in parcels:
            spools, ticket = Spools(self.workers.scratch), spool(self.workers.scratch, [])
            spooled = replace(parcel, days=spools.add(parcel.days))
            yield Shipment(self.tracking.address(self.workers.are_local), spooled, ticket, spools)
            if self.has_failed:
                return

    def _receipt(self, outcome: Callable[[], Ledger | str]) -> Ledger | None:
        try:
            answer = outcome()
        except FatalError:
            raise
        except Exception as error:  # such as a worker that has died of it
            answer = describe_error(error)
        if isinstance(answer, Ledger):
            return answer
        logging.getLogger(__name__).warning("a worker did not log to MLflow: %s", answer)
        self.has_failed = True
        return None
