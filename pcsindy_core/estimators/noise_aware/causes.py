"""Decides whether the law fails to explain a window, and names the likely cause."""

import numpy as np

from pcsindy_core.devices.base import Device
from pcsindy_core.estimators.noise_aware.fitting import Fit
from pcsindy_core.estimators.noise_aware.grid import Grid

# Real converters obey the law only roughly; anti-aliasing filters add error towards the band's top.
MISFIT_TOLERANCE = 0.03
MISFIT_TOLERANCE_AT_TOP = 0.3


def misfit_cause(device: Device, fit: Fit, grid: Grid, determined: bool) -> str | None:
    band_hz = grid.frequency_hz[grid.bands.middles]
    tolerance = MISFIT_TOLERANCE + MISFIT_TOLERANCE_AT_TOP * (band_hz / grid.frequency_hz[-1]) ** 2
    excess = fit.misfit.excess(tolerance)
    if (excess > 0).any():
        term, band = np.unravel_index(np.nanargmax(excess), excess.shape)
        return (
            f"the {device.der.kind} law misses {fit.misfit.terms[term][1]} by "
            f"{min(fit.misfit.share[term, band], 1):.0%} around {band_hz[band]:.2g} Hz; "
            f"{device.wiring_hint}"
        )
    return None
