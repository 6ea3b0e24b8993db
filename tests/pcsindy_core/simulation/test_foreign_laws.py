from dataclasses import replace

import numpy as np
import pytest

from pcsindy_core import simulation as sim
from pcsindy_core.simulation.sites import feeder
from tests.support import foreign_laws

# These swing about their final value for minutes, or hunt for ever.
RINGING = "FGH"


@pytest.mark.parametrize("name", foreign_laws.NAMES)
def test_a_foreign_law_settles_on_the_droop_that_it_states(name):
    site = foreign_laws.foreign_site(name, seed=0)
    alone = replace(site, microgrid=feeder(site.unit), excitation=sim.Excitation(0, 0))
    recording = alone.record(
        500 if name in RINGING else 150, events=[sim.LoadStep(1, 1, 0.02)], noise="clean"
    )
    frequency, power = (recording.signals.channels[n] for n in ("frequency", "active_power"))
    weights = np.hanning(2 * len(power) // 3 if name in RINGING else 9)
    final_hz, final_pu = (
        np.average(x[-len(weights) :], weights=weights) for x in (frequency, power)
    )
    shown = -100 * (final_hz / 60 - 1) / (final_pu - power[0])
    assert shown == pytest.approx(recording.settings()["droop_percent"], rel=0.003)
