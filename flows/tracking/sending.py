"""Sends a plan's runs. It needs no warehouse, so any process that reaches MLflow can do it."""

import time
from collections.abc import Iterable
from dataclasses import dataclass

from flows.common.batches import Tables
from flows.tracking import der_files, der_runs, runs
from flows.tracking.mlflow_store import Tracking
from flows.tracking.planning import Plan
from flows.warehouse.mlflow.logged import Ledger


@dataclass(frozen=True)
class Parcel:
    """`days` can be gone through only once."""

    plan: Plan
    ledger: Ledger
    days: Iterable[Tables]

    @property
    def new_keys(self) -> set[str]:
        return self.plan.updates.keys() - self.ledger.runs.keys()


def pack(tracking: Tracking, plan: Plan, ledger: Ledger) -> Parcel:
    if not plan.is_whole:
        return Parcel(plan, ledger, [])
    has_new = any(der_runs.key_of(each) not in ledger.runs for each in plan.series)
    warehouse, name = tracking.workspace.warehouse, plan.description.microgrid
    return Parcel(plan, ledger, der_files.read_days(warehouse, name, plan.from_ns, has_new))


def send_runs(tracking: Tracking, parcel: Parcel) -> Ledger:
    """The ledger as it stands once all is sent."""
    plan, ledger, new = parcel.plan, parcel.ledger.copy(), parcel.new_keys
    # Those that exist go first, so that a deleted one is noticed before any is created.
    for key in sorted(plan.updates, key=lambda key: key in new):
        if key in new:
            ledger.runs[key] = runs.create(tracking, plan.updates[key])
        runs.send(tracking, ledger.runs[key], plan.updates[key], plan.description.last_ns)
    if plan.is_whole:
        run_ids = {each: ledger.runs[der_runs.key_of(each)].run_id for each in plan.series}
        born = [each for each in plan.series if der_runs.key_of(each) in new]
        der_files.upload_days(tracking, parcel.days, run_ids, plan.from_ns, born)
        ledger.turn = time.time_ns()
    ledger.arrears_from_ns = None if plan.is_whole else plan.from_ns
    for key in new:
        tracking.client.set_terminated(ledger.runs[key].run_id)
    return ledger
