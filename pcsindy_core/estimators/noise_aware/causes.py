"""Decides whether the law fails to explain a window, and names the likely cause."""

import numpy as np

from pcsindy_core.devices.base import RADIANS_PER_UNIT, Device
from pcsindy_core.estimators.noise_aware.equations import LARGEST_DELAY_S
from pcsindy_core.estimators.noise_aware.fitting import Fit
from pcsindy_core.reasons import Code, Reason

# Real converters obey the law only roughly; anti-aliasing filters add error towards the band's top.
MISFIT_TOLERANCE = 0.03
MISFIT_TOLERANCE_AT_TOP = 0.3
# A misfit above this share could bias a parameter, so a better treatment is worth looking for.
FINE_MISFIT = 0.003
MOST_UNEXPLAINED = 0.005
LOUDEST_BURST = 50.0
CORRECTION_SIGMAS = 2.5
# Coloured noise is put down to a sensor only while it is within twice the steady-state limits of
# C37.118.1a's M class (taken as 3σ), and its loudest band within this factor of its quietest.
SENSOR_NOISE_STD = {
    "angle": 4.8e-3,
    "voltage_angle": 4.8e-3,
    "voltage_magnitude": 4.8e-3,
    "frequency": 3.3e-3,
    "rocof": 0.067,
    "active_power": 3.3e-3,
    "v_q": 2e-4,
}
SENSOR_PEAK_TO_FLOOR = 45.0
# A sensor's noise falls or rises with frequency; a hump is the mark of another converter's signal.
HUMP_SIGMAS = 2.5
CURVATURE_SIGMAS = 4.0
# Sampling and computing delay a signal by up to this, without any clock being wrong.
INNOCENT_DELAY_FRAMES = 0.6


def is_exact(fit: Fit) -> bool:
    """Noise-free data always show some flaw, which no longer matters."""
    return fit.largest_possible_error < FINE_MISFIT


def fits_finely(fit: Fit, below_hz: float = np.inf) -> bool:
    bands = fit.grid.frequency_hz[fit.grid.bands.middles] < below_hz
    return is_exact(fit) or not (fit.misfit.excess(FINE_MISFIT)[:, bands] > 0).any()


def unexplained(fit: Fit) -> tuple[float, str]:
    """The largest share of a channel's movement that neither the law nor a sensor accounts for."""
    shares = [
        (noise.unexplained_share, name)
        for name, noise in fit.noise.items()
        if noise.std > SENSOR_NOISE_STD[name] * RADIANS_PER_UNIT.get(name, 1.0)
        or noise.peak_std > SENSOR_PEAK_TO_FLOOR * noise.floor_std
        or noise.hump_sigmas > HUMP_SIGMAS
        or noise.curvature_sigmas > CURVATURE_SIGMAS
    ]
    return max(shares, default=(0.0, "")) if fit.treatment.coloured else (0.0, "")


def misfit_cause(device: Device, fit: Fit) -> Reason | None:
    if fit.treatment.negated_setpoint:
        return Reason(Code.WRONG_SIGN, f"the power moves against its setpoint; {device.sign_hint}")
    if is_exact(fit):
        return None
    if cause := _clock_cause(device, fit):
        return Reason(Code.OUT_OF_STEP, cause)
    cause = _law_cause(device, fit)
    return Reason(Code.MISFIT, cause) if cause else None


def _law_cause(device: Device, fit: Fit) -> str | None:
    law = f"the {device.der.kind} law"
    share, name = unexplained(fit)
    if share > MOST_UNEXPLAINED:
        cause = f"{law} leaves {share:.1%} of the movement of {name} unexplained"
        if fit.noise[name].curvature_sigmas > CURVATURE_SIGMAS:
            cause += " and is not linear in it, as at a limit or a dead band"
        return f"{cause}; {device.wiring_hint}"
    for name in fit.law.corrections:
        mean, spread = fit.law.priors[name]
        if abs(fit.value(name) - mean) > CORRECTION_SIGMAS * spread:
            return (
                f"{law} fits only with a {name} that no PMU has ({fit.value(name):.3g}); "
                f"{device.wiring_hint}"
            )
    band_hz = fit.grid.frequency_hz[fit.grid.bands.middles]
    top_share = band_hz / fit.grid.frequency_hz[-1]
    excess = fit.misfit.excess(MISFIT_TOLERANCE + MISFIT_TOLERANCE_AT_TOP * top_share**2)
    if (excess > 0).any():
        term, band = np.unravel_index(np.nanargmax(excess), excess.shape)
        return (
            f"{law} misses {fit.misfit.terms[term][1]} by "
            f"{min(fit.misfit.share[term, band], 1):.0%} around {band_hz[band]:.2g} Hz; "
            f"{device.wiring_hint}"
        )
    if fit.bursts.max() > LOUDEST_BURST:
        return (
            f"{law} fails around {fit.grid.time_s[fit.bursts.argmax()]:.1f} s and too often to "
            "leave that out; likely a limit acted, the mode changed, or the data are corrupt"
        )
    return None


def _clock_cause(device: Device, fit: Fit) -> str | None:
    """A delay can mimic many faults. One that no separate clock explains must explain it all."""
    leftover = max(noise.unexplained_share for noise in fit.noise.values())
    for name, moved in fit.delays.items():
        delay_s = fit.value(name)
        if not fit.sigmas(name) > 4:
            continue
        is_declared = name not in fit.undeclared_delays
        explains_all = fits_finely(fit) and leftover < FINE_MISFIT
        if abs(delay_s) >= LARGEST_DELAY_S and (is_declared or explains_all):
            return (
                f"{' and '.join(moved)} seems more than {1000 * LARGEST_DELAY_S:.0f} ms out of "
                f"step with the other channels; unless a clock is off, {device.wiring_hint}"
            )
        is_late = abs(delay_s) * fit.grid.rate_hz > INNOCENT_DELAY_FRAMES
        if is_late and not (is_declared or explains_all):
            return (
                f"the {device.der.kind} law misses the timing of {moved[0]} by "
                f"{1000 * abs(delay_s):.0f} ms; {device.wiring_hint}"
            )
    return None
