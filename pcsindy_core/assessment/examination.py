"""Draw each topic's evidence from the segments that some windows overlap."""

import json
from collections.abc import Iterator, Mapping

from pcsindy_core.assessment.records import SegmentRow
from pcsindy_core.assessment.registry import EXAMINERS
from pcsindy_core.assessment.segments import SEGMENT_NS, Segment, cut_segment, segment_starts
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der, Signals, WindowPlan


def usable_segments(
    signals: Signals, plan: WindowPlan, rejected: Mapping[int, Reason]
) -> Iterator[Segment]:
    # Where a recording begins or ends, a window is rejected although its frames are good.
    spoilt_ns = [t for t, reason in rejected.items() if reason.code != Code.INCOMPLETE]
    for start_ns in segment_starts(plan.starts_ns, plan.window_s).tolist():
        near_ns = [t for t in spoilt_ns if t < start_ns + 2 * SEGMENT_NS]
        if segment := cut_segment(signals, start_ns, near_ns, plan.window_s):
            yield segment


def examine(der: Der, segment: Segment) -> Iterator[SegmentRow]:
    for name, topic in sorted(EXAMINERS.items()):
        if topic.applies(der, segment.signals.channels):
            yield SegmentRow(name, segment.start_ns, topic.examine(der, segment))


def evidence_rows(der: Der, segment: Segment) -> Iterator[tuple[str, int, int, int, str]]:
    """Rows of `Results.evidence`, without the DER's name."""
    for topic, start_ns, payload in examine(der, segment):
        text = json.dumps(payload, separators=(",", ":"), allow_nan=False)
        yield topic, start_ns, *segment.needs_ns, text
