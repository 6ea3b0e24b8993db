"""One cause, one alert: settings of a DER that move together are told as one change."""

from pcsindy_core.devices.gfm import DROOP
from pcsindy_core.drift.alert_log import AlertLog, key_of
from pcsindy_core.drift.alerts import SETTING_KINDS, Alert, Kind, same_cause_ns
from pcsindy_core.drift.assessed import CATCH_UP_NS


def group_by_cause(alert_log: AlertLog, now_ns: int) -> None:
    """Have each open alert on a setting follow the first one that began at the same time.

    A follower becomes an alert of its own only if it outlasts the one that it follows.
    """
    memory, near_ns = alert_log.memory, same_cause_ns(alert_log.window_ns)
    leaders: list[Alert] = []
    for alert in sorted(
        (one for one in memory.open_alerts.values() if one.kind in SETTING_KINDS), key=_rank
    ):
        leader = next((one for one in leaders if _explains(one, alert, near_ns)), None)
        if leader and not alert.is_carried:
            alert.follows = key_of(leader)
            if alert.parameter and alert.parameter != leader.parameter:
                leader.others[alert.parameter] = alert.brief
        elif not alert.follows or now_ns >= memory.closed_ns.get(alert.follows, 0) + CATCH_UP_NS:
            alert.follows = None
            leaders.append(alert)


def _rank(alert: Alert) -> tuple:
    """What people have been told comes first, then changes, and of those the droop's."""
    return (
        not alert.is_carried,
        alert.kind is not Kind.PARAMETER_DRIFT,
        alert.parameter != DROOP,
        alert.detected_at_ns,
        alert.follows is not None,
        alert.parameter,
    )


def _explains(leader: Alert, alert: Alert, near_ns: int) -> bool:
    # Two settings that were wrong from the first data on need have nothing in common.
    is_one_event = leader.kind is Kind.PARAMETER_DRIFT or (leader.is_overdue and alert.is_overdue)
    return is_one_event and abs(leader.onset_ns - alert.onset_ns) <= near_ns
