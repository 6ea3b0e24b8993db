"""What it does to frequency-watt if a unit holds its power from the start of each excursion.

IEEE 1547-2018 counts the response from Ppre, the power just before frequency left the dead band.
Other units take it off whatever power is available at the moment, as our law does.
"""

import numpy as np
from scipy import ndimage

from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.fitting import Fit
from pcsindy_core.signals import FloatArray

# With a row less often, no trend shows beside an excursion.
LONGEST_STEP_S = 2.5
# The available power's trend is the median of its changes over this time, in twice as long.
TREND_S = 20.0
# On simulated PV, a knee is off by the response that the trend makes up in about this time.
STOPPED_TREND_S = 3.5


def kept_response(fit: Fit) -> FloatArray | None:
    """What is left of one excursion's response as the next begins, and is then held with Ppre."""
    trace, lags = fit.trace, family.lags_of(fit.unknowns)
    # Nothing shows of a response that ends within a row.
    if not lags or lags[0][0] * trace.step_s > 1.5:
        return None
    is_beyond, lag_s = family.curve(fit.law, trace.input) != 0, 1 / max(lags[0][0], 1 / TREND_S)
    entries = np.maximum.accumulate(np.where(is_beyond, 0, np.arange(len(is_beyond))))
    at_rest = family.steady_gain(fit.unknowns) * fit.drive[trace.firsts]
    response = family.through_lags(fit.unknowns, trace, fit.drive) - at_rest
    kept = trace.lagged(is_beyond * response[entries], lag_s)
    # What was kept is itself kept by an excursion that follows soon.
    return trace.lagged(is_beyond * (response + kept)[entries], lag_s)


def stopped_trend_pu(fit: Fit, knee: str) -> float:
    """What may pass for response where the data tell this knee, since Ppre stops a trend."""
    trace, span = fit.trace, round(TREND_S / 2 / fit.trace.step_s)
    # A setpoint that moves in regular steps has no trend between them.
    if trace.step_s > LONGEST_STEP_S or fit.disturbance.period_s:
        return 0.0
    level = np.pad(fit.residual, span, mode="edge")
    changes = ndimage.median_filter(level[2 * span :] - level[: -2 * span], 4 * span + 1)
    weights = (fit.covariance[list(fit.unknowns).index(knee)] @ fit.slopes) ** 2
    usual = np.quantile(np.abs(changes), 0.5, weights=weights + 1e-300, method="inverted_cdf")
    return float(usual) * STOPPED_TREND_S / TREND_S
