"""DuckDB → MLflow: catch up with whatever MLflow has not seen, however long it was away."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

from prefect import task

from data_contracts.fleet import Fleet
from flows.common.errors import FatalError, describe_error
from flows.common.run_log import RunLog
from flows.runtime.spool import Spool, Spools, spool
from flows.runtime.tasks import TASK_OPTIONS
from flows.runtime.workers import Workers
from flows.tracking.catching_up import Delivery, catch_up, keep_parcels
from flows.tracking.mlflow_store import Address, Tracking, open_tracking, rejoin
from flows.tracking.sending import Parcel, send_runs
from flows.warehouse.database.workspace import Workspace
from flows.warehouse.mlflow.logged import Ledger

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


@task(
    name="log-to-mlflow",
    task_run_name="log-to-mlflow {shipment.parcel.plan.description.microgrid}",
    **TASK_OPTIONS,
)
def log_runs(shipment: Shipment) -> Ledger | None:
    """The new ledger, or None if the coordinator must send the parcel itself."""
    try:
        # Dask repeats a task whose worker it has lost, which would create its new runs twice.
        shipment.ticket.use_up()
        return send_runs(rejoin(shipment.address), shipment.parcel)
    except Exception as error:  # MLflow's stores and clients share no narrower base
        _note(error)
        return None


def _note(error: Exception) -> None:
    message = "a worker did not log to MLflow, so the coordinator will: %s"
    logging.getLogger(__name__).warning(message, describe_error(error))


def track(
    fleet: Fleet,
    workspace: Workspace,
    workers: Workers,
    run_log: RunLog,
    meanwhile: Callable[[], None] = lambda: None,
) -> None:
    """Log what is new to MLflow, and register the baselines.

    `meanwhile` is called whenever nothing is left but to wait for the workers.
    """
    bar = run_log.progress.add_task("Logging to MLflow", total=1)
    with run_log.tolerating("MLflow is behind, and the next run will catch it up"):
        tracking = open_tracking(workspace)
        can_help = workers.are_processes and (workers.are_local or tracking.is_served)
        warnings = catch_up(
            tracking,
            fleet.microgrids,
            on_progress=lambda share: run_log.progress.update(bar, completed=share),
            courier=_Courier(tracking, workers, meanwhile).carry if can_help else keep_parcels,
        )
        run_log.warn(*warnings)


@dataclass
class _Courier:
    """Hands parcels to the workers, until one fails: it may lack an address or a password."""

    tracking: Tracking
    workers: Workers
    meanwhile: Callable[[], None]
    has_failed: bool = False
    has_sent_all: bool = False

    def carry(self, parcels: Iterator[Parcel]) -> Iterator[Delivery]:
        unpacked: list[Parcel] = []
        shipments = self._shipments(parcels, unpacked)
        for shipment, outcome in self.workers.submit_each(log_runs, shipments):
            if self.has_sent_all:
                self.meanwhile()
            yield shipment.parcel.plan, partial(self._receipt, outcome)
            shipment.spools.remove()
        yield from keep_parcels(chain(unpacked, parcels))

    def _shipments(self, parcels: Iterator[Parcel], unpacked: list[Parcel]) -> Iterator[Shipment]:
        folder, address = self.workers.scratch, self.tracking.address(self.workers.are_local)
        while not self.has_failed and (parcel := next(parcels, None)):
            spools = Spools(folder)
            try:
                spooled, ticket = replace(parcel, days=spools.add(parcel.days)), spool(folder, [])
            except FatalError:
                raise
            except Exception as error:  # the caller reports it, if it happens there too
                _note(error)
                self.has_failed = True
                unpacked.append(parcel)
            else:
                yield Shipment(address, spooled, ticket, spools)
        self.has_sent_all = True

    def _receipt(self, outcome: Callable[[], Ledger | None]) -> Ledger | None:
        ledger = None
        try:
            ledger = outcome()
        except FatalError:
            raise
        except Exception as error:  # such as a worker that has died of it
            _note(error)
        self.has_failed |= ledger is None
        return ledger
