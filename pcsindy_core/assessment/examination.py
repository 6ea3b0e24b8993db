"""Draw each topic's evidence from the stretches that some windows overlap."""

import json
from collections.abc import Iterator, Mapping

from pcsindy_core.assessment.records import Evidence
from pcsindy_core.assessment.stretches import STRETCH_NS, Stretch, cut_stretch, stretch_starts
from pcsindy_core.assessment.topics import TOPICS
from pcsindy_core.reasons import Code, Reason
from pcsindy_core.signals import Der, Signals, WindowPlan


def usable_stretches(
    signals: Signals, plan: WindowPlan, rejected: Mapping[int, Reason]
) -> Iterator[Stretch]:
    # Where a recording begins or ends, a window is rejected although its frames are good.
    spoilt_ns = [t for t, reason in rejected.items() if reason.code != Code.INCOMPLETE]
    for start_ns in stretch_starts(plan.starts_ns, plan.window_s).tolist():
        near_ns = [t for t in spoilt_ns if t < start_ns + 2 * STRETCH_NS]
        if stretch := cut_stretch(signals, start_ns, near_ns, plan.window_s):
            yield stretch


def examine(der: Der, stretch: Stretch) -> Iterator[Evidence]:
    for name, topic in sorted(TOPICS.items()):
        if topic.applies(der, stretch.signals.channels):
            yield Evidence(name, stretch.start_ns, topic.examine(der, stretch))


def evidence_rows(der: Der, stretch: Stretch) -> Iterator[tuple[str, int, int, int, str]]:
    """Rows of `Results.evidence`, without the DER's name."""
    for topic, start_ns, payload in examine(der, stretch):
        text = json.dumps(payload, separators=(",", ":"), allow_nan=False)
        yield topic, start_ns, *stretch.needs_ns, text
