"""Which windows become points of a series. MLflow takes points slowly, and takes none back."""

from flows.warehouse.mlflow.series import Description, Sampling
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.signals import NS_PER_S

# New points are spaced as if the whole history had this many, so a series thins out as it grows.
_POINTS = 24
# Shorter histories are logged to their end, although later data may revise their last windows.
_SHORT_NS = 5 * SEGMENT_NS


def sampling_from(description: Description, from_ns: int, is_appended: bool = False) -> Sampling:
    """Evenly spread windows from this time on. Appended data get at most a point a segment."""
    until_ns = _last_final_ns(description)
    span_ns = until_ns - description.first_ns
    least_ns = SEGMENT_NS if is_appended else NS_PER_S
    return Sampling(from_ns, until_ns, max(span_ns // _POINTS + 1, least_ns))


def _last_final_ns(description: Description) -> int:
    """The last start of a window that new data at the end cannot change.

    A window rests on the segments that it overlaps, and they may borrow from the next.
    """
    if description.last_ns - description.first_ns < _SHORT_NS:
        return description.last_ns
    settings = description.settings
    reach_ns = round((settings["window_s"] + settings["validation_s"]) * NS_PER_S)
    return (description.last_ns // SEGMENT_NS - 1) * SEGMENT_NS - reach_ns
