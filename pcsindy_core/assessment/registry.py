"""What is examined in each segment, and which pool takes each topic's rows."""

from pcsindy_core.assessment.estimate_pool import OldEstimatePool
from pcsindy_core.assessment.interfaces import Examiner, Pool
from pcsindy_core.assessment.segment_statistics import OLD_GRID_SUPPORT, SegmentStatistics
from pcsindy_core.assessment.window_law import WindowLaw

EXAMINERS: dict[str, Examiner] = {topic.name: topic for topic in [SegmentStatistics(), WindowLaw()]}
# Warehouse schemas 3 and 4 stored means for grid support, and estimates for the other two.
POOLED_WITH = {OLD_GRID_SUPPORT: SegmentStatistics.name}
POOLS: dict[str, type[Pool]] = {
    **{name: topic.pool for name, topic in EXAMINERS.items()},
    "frequency": OldEstimatePool,
    "voltage_droop": OldEstimatePool,
}
