"""A frequency prediction for a window that gives a unit's droop, but not the paper's whole Ξ.

A terminal hides the cut-off, and shows the output reactance instead. So the steady response comes
from the estimated droop Kdp, and terms that vanish at rest describe the way there:

    ω − ω0 = c − Kdp·u + Σ aᵢ·u·s·τᵢ/(1 + s·τᵢ) + (b₁·s + b₂·s²)·p,    u = p − p_set

With one τ = 1/ωc and a = Kdp, this is the paper's law (Du and Wang, arXiv 2502.09592, section
II-A). A long window also has r·u/(1 + s·T), by which secondary control undoes the droop. The gains
a, b and r are fitted to the window alone, and are never reported as settings.
"""

import numpy as np

from pcsindy_core.calculus import fill_gaps, first_order_response, hold_last
from pcsindy_core.devices.law import Values
from pcsindy_core.signals import FloatArray

# A factor of three apart, from a converter's power filter to a governor's lag.
LAGS_S = (0.05, 0.15, 0.45, 1.35)
# A usual time of secondary control. A window must last three times as long to show its gain.
RESTORATION_S = 8.0
# A share of each term's energy. Neighbouring lags are nearly collinear.
RIDGE = 1e-4
# The terms of so many windows fit in the processor's cache.
BATCH_WINDOWS = 32


def free_run_rad_s(
    droop_rad_s_per_pu: FloatArray,
    omega_rad_s: FloatArray,
    spans: Values,
    rate_hz: float,
    lead: int,
) -> FloatArray:
    """ω − ω0 in rad/s over each span, (window, frame), from its power in pu alone.

    `omega_rad_s` is the measured ω − ω0 in the window with which each span begins. Its last
    `lead` frames set the level c.
    """
    frames = omega_rad_s.shape[1]
    power = drive = fill_gaps(spans["active_power"])
    if "power_setpoint" in spans:
        drive = power - np.nan_to_num(hold_last(spans["power_setpoint"]))
    steady = -droop_rad_s_per_pu[:, None] * drive
    run = steady.copy()
    for first in range(0, len(run), BATCH_WINDOWS):
        own = slice(first, first + BATCH_WINDOWS)
        terms = _fitted_terms(drive[own], power[own], rate_hz, frames / rate_hz)
        # An angle gives no frequency at the first frame.
        gains = _fit(terms[:, :, 1:frames], (omega_rad_s[own] - steady[own, :frames])[:, 1:])
        run[own] += (gains.swapaxes(1, 2) @ terms)[:, 0]
    offset = fill_gaps(omega_rad_s - run[:, :frames])[:, -lead:]
    return run + offset.mean(axis=1, keepdims=True)


def _fitted_terms(
    drive: FloatArray, power: FloatArray, rate_hz: float, window_s: float
) -> FloatArray:
    """(window, term, frame). Each lag also has the decay of its unknown initial state."""
    time_s = np.arange(drive.shape[1]) / rate_hz
    # The slopes on both sides of a frame span the first and the second derivative.
    terms = [np.diff(power, prepend=power[:, :1]), np.diff(power, append=power[:, -1:])]
    for lag_s in LAGS_S + (RESTORATION_S,) * (window_s >= 3 * RESTORATION_S):
        pole_rad_s = np.array([-1 / lag_s])
        lagged = first_order_response(pole_rad_s, drive / lag_s, drive[:, 0], rate_hz).real
        response = drive - lagged if lag_s in LAGS_S else lagged
        terms += [response, np.broadcast_to(np.exp(-time_s / lag_s), drive.shape)]
    return np.stack(terms, axis=1)


def _fit(terms: FloatArray, target: FloatArray) -> FloatArray:
    """Ridge regression with a free constant, on the frames at which the target is known."""
    is_unknown = ~np.isfinite(target)[:, None]
    columns = np.concatenate([terms, target[:, None]], axis=1)
    windows, _, frames = is_unknown.nonzero()
    columns[windows, :, frames] = 0
    columns -= columns.sum(axis=2, keepdims=True) / np.maximum((~is_unknown).sum(2)[..., None], 1)
    columns[windows, :, frames] = 0
    products = columns @ columns.transpose(0, 2, 1)
    gram, moments = products[:, :-1, :-1], products[:, :-1, -1:]
    # The floor keeps the system regular where a term is constant.
    damped = gram + np.eye(len(gram[0])) * (RIDGE * gram + 1e-20)
    return np.asarray(np.linalg.solve(damped, moments), float)
