"""One unit's settings from one whole recording."""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pcsindy_core.assessment.assessor import Assessor
from pcsindy_core.assessment.examination import examine, usable_segments
from pcsindy_core.devices import device_for
from pcsindy_core.estimators.noise_aware import Estimate, Verdict
from pcsindy_core.reasons import Code
from pcsindy_core.results import Status
from pcsindy_core.signals import Der, Signals, WindowPlan
from pcsindy_core.window_verdicts import WindowJudge

# Longer recordings are not also fitted as one window.
MOST_WINDOW_FRAMES = 20_000


class RecordingFit(NamedTuple):
    """`verdict` holds the settings at the end; `coefficients` suit `predict_response`."""

    verdict: Verdict
    law: str
    coefficients: Mapping[str, float]
    assessor: Assessor


def fit_recording(der: Der, signals: Signals, min_change: float = 0.02) -> RecordingFit:
    """Assesses the recording, wherever it lies in time, and judges its end as one window."""
    signals = replace(signals, start_ns=0)
    whole = WindowPlan(np.array([0]), signals.frame_count / signals.rate_hz, 0)
    judge, assessor = WindowJudge(device_for(der), signals), Assessor(der, min_change)
    for segment in usable_segments(signals, whole, {}):
        judge.learn([segment])
        for evidence in examine(der, segment):
            assessor.take(evidence)
    first = max(signals.frame_count - MOST_WINDOW_FRAMES, 0)
    window = {name: values[None, first:] for name, values in signals.channels.items()}
    [verdict] = judge.judge(np.array([int(first / signals.rate_hz * 1e9)]), window)

    rows = [row for row in assessor.assessments() if row.closed_at_ns is None]
    assessed = {row.parameter: Estimate(row.value, row.std_error) for row in rows}
    if assessed and verdict.status != Status.OK:
        verdict = Verdict(
            Status.OK,
            "the law explains the parts of the data that were assessed",
            code=Code.POOLED_ONLY,
        )
    has_changed = len(assessor.assessments()) > len(assessed)
    own = verdict.parameters
    parameters = {**own, **assessed} if has_changed or first else {**assessed, **own}
    laws = (row.law for row in rows if row.parameter in judge.device.main_names)
    return RecordingFit(
        replace(verdict, parameters=parameters),
        next(laws, ""),
        assessor.plots().get("frequency", {}).get("coefficients", {}),
        assessor,
    )
