"""Windows have the DERs and channels of their time."""

from data_contracts.archive.periods import window_periods
from data_contracts.chunks import WindowSettings
from data_contracts.fleet import load_fleet
from pcsindy_core.signals import NS_PER_S
from tests.support.archives import START_NS, write_fleet

SETTINGS = WindowSettings(10, 10, 3, ("pcsindy",), 1)


def microgrid(folder, **der):
    return load_fleet(write_fleet(folder, [{"path": "*.csv"}], **der)).microgrids[0]


def test_a_window_has_only_what_lasts_to_its_end(tmp_path):
    changes = [{"from": "2026-01-25T14:00:25Z", "channels": {"angle": None}}]
    outages = [{"start": "2026-01-25T14:00:40Z", "end": "2026-01-25T14:00:51Z"}]
    periods = window_periods(microgrid(tmp_path, changes=changes, outages=outages), 10 * NS_PER_S)
    channel_counts = [
        sum(len(der.channels) for der in then.ders)
        for second in range(0, 70, 10)
        for start_ns, end_ns, then in periods
        if start_ns <= START_NS + second * NS_PER_S < end_ns
    ]
    assert channel_counts == [3, 3, 2, 2, 0, 0, 2]


def test_a_retune_changes_nothing_that_decides_a_window(tmp_path):
    changes = [{"from": "2026-01-25T14:00:25Z", "nameplate": {"droop_percent": 4}}]
    retuned = SETTINGS.with_ders(microgrid(tmp_path, changes=changes))
    assert retuned == SETTINGS.with_ders(microgrid(tmp_path))
