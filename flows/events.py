"""Measurements → events → responses, playbacks and alerts; and each site's worst single loss."""

from prefect import task

from data_contracts.fleet import Fleet
from flows.common.run_log import RunLog
from flows.runtime.tasks import TASK_OPTIONS
from flows.warehouse.database.connection import Warehouse
from flows.warehouse.events import alerts, judging, queries, scanning, storing
from flows.warehouse.progress import drift_progress
from pcsindy_core.events.detection import find_events
from pcsindy_core.events.traces import traces_of


def update_microgrid(fleet: Fleet, due: scanning.Due, warehouse: Warehouse, run_id: int) -> None:
    """Each step may be repeated, and only the last one takes the microgrid off the queue."""
    microgrid, name = due.microgrid, due.microgrid.name
    bases_mva = {der.name: der.base_power_mva for der in microgrid.ders}
    for span in due.spans:
        with warehouse.read() as connection:
            signals = scanning.load_signals(connection, fleet, microgrid, span)
        traces = traces_of(microgrid.core_ders(), bases_mva, signals)
        events = find_events(traces, fleet.events.min_change_hz) if traces else []
        with warehouse.write() as connection:
            storing.store_events(connection, microgrid, span, events, signals)
    with warehouse.write() as connection:
        storing.prepare_judging(connection, microgrid, due.judge_from_ns)
        unjudged = storing.unjudged_events(connection, name)
    for event_id, event in unjudged.items():
        with warehouse.read() as connection:
            judged = judging.judge_stored(connection, fleet, microgrid, event_id, event)
        with warehouse.write() as connection:
            storing.store_judgement(connection, name, event_id, *judged)
    with warehouse.write() as connection:
        check = judging.check_worst_loss(connection, microgrid)
        storing.store_check(connection, name, check)
        alerts.update_response_alerts(connection, microgrid)
        alerts.update_margin_alert(connection, microgrid, check)
        drift_progress.mark_unpublished(connection, name)
        scanning.mark_done(connection, due, run_id)


@task(name="update-events", task_run_name="update-events", **TASK_OPTIONS)
def update_events(fleet: Fleet, warehouse: Warehouse, run_id: int, run_log: RunLog) -> None:
    """For the microgrids whose windows or settings have changed."""
    with warehouse.read() as connection:
        every, known = scanning.read_due(connection, fleet), queries.event_ids(connection)
    for due in run_log.progress.track(every, description="Finding events"):
        with run_log.isolating(due.microgrid.name):
            update_microgrid(fleet, due, warehouse, run_id)
    with warehouse.read() as connection:
        new = queries.event_ids(connection) - known
        run_log.summary.new_events = queries.latest_events(connection, None, len(new), new)
