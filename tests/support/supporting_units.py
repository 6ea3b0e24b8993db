"""Assess the segments of a recording, below the flows."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd

from pcsindy_core.assessment.assessor import assess
from pcsindy_core.assessment.records import Outcome, SegmentRow
from pcsindy_core.assessment.registry import EXAMINERS
from pcsindy_core.assessment.segments import SEGMENT_NS, cut_segment
from pcsindy_core.assessment.verdicts import judge_settings
from pcsindy_core.signals import NS_PER_S, Der, Signals
from tests.support import outside_data

TOPIC = EXAMINERS["segment"]
EQUIPMENT = outside_data.FOLDER / "equipment"
TERMINAL = Der("unit", "gfl", 60.0, measured_at="terminal")
_COLUMNS = {
    "frequency": "frequency_hz",
    "voltage_magnitude": "v_mag_pu",
    "voltage_angle": "v_ang_rad",
    "active_power": "p_pu",
    "reactive_power": "q_pu",
}


def evidence_of(der, signals):
    end_ns = signals.start_ns + round((signals.frame_count - 1) * NS_PER_S / signals.rate_hz)
    for start_ns in range(signals.start_ns // SEGMENT_NS * SEGMENT_NS, end_ns, SEGMENT_NS):
        if segment := cut_segment(signals, start_ns, [], 10):
            payload = json.dumps(TOPIC.examine(der, segment), allow_nan=False)
            yield SegmentRow(TOPIC.name, start_ns, json.loads(payload))


def assessed(signals, der=TERMINAL):
    return assess(der, evidence_of(der, signals))


def present(assessor):
    return {row.parameter: row for row in assessor.present_settings().assessments}


def verdicts_of(assessor):
    return {
        one.parameter: one
        for one in judge_settings(assessor.der, assessor.present_settings(), 0.05)
    }


def accused(assessor):
    return {name for name, one in verdicts_of(assessor).items() if one.outcome == Outcome.DIFFERS}


def equipment(name):
    """One of the outside recordings, as its terminal PMU sees it, without noise."""
    table = pd.read_parquet(EQUIPMENT / f"{name}.parquet")
    channels = {channel: table[column].to_numpy() for channel, column in _COLUMNS.items()}
    return Signals(0, equipment_truth()[name]["rate_hz"], channels)


def equipment_truth():
    return json.loads((EQUIPMENT / "truth.json").read_text())


def with_noise(signals, seed):
    """The noise that the outside recordings' notes prescribe, and a start anywhere in a segment."""
    random = np.random.default_rng(seed)
    channels = {
        name: values + random.normal(0, 2e-4 if "angle" in name else 5e-4, len(values))
        for name, values in signals.channels.items()
    }
    return replace(signals, start_ns=int(random.integers(120)) * NS_PER_S, channels=channels)
