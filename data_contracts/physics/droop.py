"""A rough fit of a unit's frequency law: enough to tell whose power a column is, and its sign.

    −p = damping·f + inertia·ḟ                      at the controller
         + a·ṗ + b·p̈                                behind an output reactance
         + restoration·∫f                           under secondary control
         + governor·f/(1 + T·s)                     with a governor

Each line is added only if the data ask for it. No number from here is ever reported as a setting.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy.signal import fftconvolve, lfilter

from data_contracts import limits
from pcsindy_core.signals import FloatArray

_PIECE_S = 10.0
# Smoothing both signals alike keeps the law, and drops noise and the inner loops.
_SMOOTHING_S = 0.8
_GOVERNOR_LAGS_S = (0.15, 0.3, 0.6, 1.2, 2.5, 5.0)
_LEAST_FRAMES = 30
# Over less than this, any two smooth signals fit each other roughly.
_BRIEF_S = 5.0
# A further line of the law must cut the misfit by this factor.
_WORTH_A_TERM = 1.5
_EXACT = 0.01
# On recordings of three other simulators, grid-forming units and machines stay under this, and
# grid-following units above it.
_EXPLAINED = 0.5
# A piece counts if its smoothed frequency moves this many times more than noise alone would.
_EXCITED = 5.0
# Behind 0.3 pu of reactance, the power of a 1% droop lags the terminal's frequency by 0.1 s.
_LONGEST_REACTANCE_LAG_S = 0.15
# 2H times the droop, for H = 0.5 s and 2%.
_LEAST_INERTIA_S = 0.02
_NEGLIGIBLE = 0.05
_SLOW_PIECE_FRAMES = 40
# In a slow log, a forming converter's frequency alone explains its power but for the rounding.
_AT_ONCE = 0.1
_SLOW_LAGS_FRAMES = (2, 6, 18)
# Further from nominal, the unit is stopping or its meter is dead.
_WIDEST_HZ = 5.0
_USUAL_DEADBANDS_HZ = (0.017, 0.036, 0.1, 0.2)


@dataclass(frozen=True)
class DroopFit:
    """Coefficients are in the power's own unit per Hz."""

    damping: float
    governor: float
    # The share of the power's movement that the frequency leaves unexplained, from 0 to 1.
    misfit: float
    behind_reactance: bool = False
    # False if the frequency hardly moved.
    was_tried: bool = True
    inertia: float = 0.0
    # How long the power lags the frequency.
    lag_s: float = 0.0
    has_deadband: bool = False
    is_brief: bool = False
    # The misfit that the power's own noise accounts for.
    noise: float = 0.0

    @property
    def stiffness(self) -> float:
        """Steady power per Hz; positive if power rises as frequency falls."""
        return self.damping + self.governor

    @property
    def explains(self) -> bool:
        return self.misfit < (_EXPLAINED / 4 if self.is_brief else _EXPLAINED)

    @property
    def is_governed(self) -> bool:
        """Whether most of the response comes late, as a turbine's does."""
        return self.explains and self.damping / self.stiffness < 0.5

    @property
    def forms_frequency(self) -> bool:
        """False if the power only follows the frequency: late, and with no inertia."""
        if not self.explains or self.has_deadband:
            return False
        is_late = (
            abs(self.damping / self.stiffness) < _NEGLIGIBLE
            or self.lag_s > _LONGEST_REACTANCE_LAG_S
        )
        return not is_late or self.has_inertia

    @property
    def has_inertia(self) -> bool:
        return self.explains and self.inertia / self.stiffness > _LEAST_INERTIA_S


UNTRIED = DroopFit(0.0, 0.0, 1.0, was_tried=False)


def fit_droop(deviation_hz: FloatArray, power: FloatArray, rate_hz: float) -> DroopFit:
    """From evenly spaced values. Each piece has its own level, so the setpoint may shift."""
    fit_law = _fit if rate_hz >= limits.FAST_RATE_HZ else _fit_slow
    linear = fit_law(deviation_hz, power, rate_hz)
    if not linear.was_tried or linear.is_brief or linear.misfit < _EXPLAINED / 4:
        return linear
    best = linear
    for width_hz in _USUAL_DEADBANDS_HZ:
        for lowest_hz in (-width_hz, -np.inf):  # PV may answer only over-frequency
            beyond_hz = deviation_hz - deviation_hz.clip(lowest_hz, width_hz)
            if 0.05 < np.mean(beyond_hz != 0) < 0.95:
                fit = replace(fit_law(beyond_hz, power, rate_hz), has_deadband=True)
                if fit.explains and fit.misfit < min(best.misfit, linear.misfit / _WORTH_A_TERM):
                    best = fit
    return best


def _fit(frequency_hz: FloatArray, power: FloatArray, rate_hz: float) -> DroopFit:
    count = max(1, round(len(power) / (rate_hz * _PIECE_S)))
    pieces = zip(np.array_split(frequency_hz, count), np.array_split(power, count), strict=True)
    excited = [(f, p) for f, p in pieces if len(f) >= _LEAST_FRAMES and _is_excited(f, rate_hz)]
    tables = [_products(f, p, rate_hz) for f, p in excited if np.ptp(p) > 0]
    # A power that stands still while the frequency moves has been tried, and does not respond.
    if len(tables) <= 0.75 * len(excited):
        return DroopFit(0.0, 0.0, 1.0) if excited else UNTRIED
    products = np.stack(tables, axis=1)
    own, reactance = [1, 2], [3, 4]
    plain, behind = _solve(products[0], own, []), _solve(products[0], own, reactance)
    restored = _solve(products[0], [*own, 6], reactance)
    governed, both = (
        min((_solve(of_lag, law, reactance) for of_lag in products), key=lambda fit: fit.misfit)
        for law in ([*own, 5], [*own, 5, 6])
    )
    best = plain
    is_brief = len(power) < _BRIEF_S * rate_hz
    for richer in (behind,) if is_brief else (behind, restored, governed, both):
        if best.misfit > max(_EXACT, _WORTH_A_TERM * richer.misfit):
            best = richer
    return replace(
        best,
        inertia=best.inertia / rate_hz,
        lag_s=best.lag_s / rate_hz,
        is_brief=is_brief,
        noise=float(np.median([_noise_share(p, rate_hz) for _, p in excited])),
    )


def _fit_slow(frequency_hz: FloatArray, power: FloatArray, rate_hz: float) -> DroopFit:
    """A slow log shows only whether the power moves with the frequency, at once or late."""
    runs = np.abs(frequency_hz) < _WIDEST_HZ
    f, p = frequency_hz[runs], power[runs]
    count = len(f) // _SLOW_PIECE_FRAMES
    if not count or not np.ptp(f):
        return UNTRIED
    lagged = [lfilter([1 / lag], [1, 1 / lag - 1], f - f[0]) for lag in _SLOW_LAGS_FRAMES]
    terms = np.array([p, f, *(np.roll(f, frames) for frames in (-1, 1, 2, 3)), *lagged])
    pieces = terms[:, : count * _SLOW_PIECE_FRAMES].reshape(len(terms), count, -1)[..., 3:-1]
    pieces = pieces[:, np.ptp(pieces[0], axis=1) > 0]
    if not pieces.size:
        return DroopFit(0.0, 0.0, 1.0)
    pieces = (pieces - pieces.mean(axis=2, keepdims=True)) / pieces[0].std(axis=1, keepdims=True)
    products = np.einsum("ipf,jpf->pij", pieces, pieces)
    at_once, late = (_weights(products, list(range(1, end)), []) for end in (2, len(terms)))
    is_late = at_once[1] > _AT_ONCE
    weights, misfit = late if is_late else at_once
    return DroopFit(float(weights[1:].sum()), 0.0, misfit, lag_s=is_late / rate_hz)


def _taper(frames: int, rate_hz: float) -> FloatArray:
    taper = np.hanning(max(3, min(round(_SMOOTHING_S * rate_hz), frames // 8)) + 2)[1:-1]
    return taper / taper.sum()


def _noise_share(values: FloatArray, rate_hz: float) -> float:
    """How much of the smoothed values' movement is white noise."""
    taper = _taper(len(values), rate_hz)
    noise = np.abs(np.diff(values, 2)).mean() / 2  # about σ
    moved = fftconvolve(values - values[0], taper, mode="valid").std()
    return float(noise * np.linalg.norm(taper) / moved) if moved else 1.0


def _is_excited(frequency_hz: FloatArray, rate_hz: float) -> bool:
    return _EXCITED * _noise_share(frequency_hz, rate_hz) < 1


def _products(frequency_hz: FloatArray, power: FloatArray, rate_hz: float) -> FloatArray:
    """(lag, term, term) inner products of p, f, ḟ, ṗ, p̈, the lagged f and ∫f."""
    centred = np.array([frequency_hz - frequency_hz.mean(), power - power.mean()])
    f, p = fftconvolve(centred, _taper(len(power), rate_hz)[None], mode="valid", axes=1)
    df, dp, summed = np.gradient(f), np.gradient(p), np.cumsum(f + frequency_hz.mean())
    tables = []
    for lag in np.array(_GOVERNOR_LAGS_S) * rate_hz:
        lagged = lfilter([1, 1], [1 + 2 * lag, 1 - 2 * lag], f)
        terms = np.array([p, f, df, dp, np.gradient(dp), lagged, summed])[:, 2:-2]
        terms -= terms.mean(axis=1, keepdims=True)
        # The governor's state at the start is unknown, and dies away.
        start = np.exp(-np.arange(terms.shape[1]) / lag)
        start -= start.mean()
        terms -= np.outer(terms @ start, start) / (start @ start)
        tables.append(terms @ terms.T)
    # Every piece counts alike, so that one fault or one step of the setpoint does not decide.
    return np.array(tables) / max(tables[0][0, 0], np.finfo(float).tiny)


def _solve(products: FloatArray, law: list[int], nuisance: list[int]) -> DroopFit:
    weights, misfit = _weights(products, law, nuisance)
    _, damping, inertia, lag, _, governor, _ = map(float, weights)
    return DroopFit(damping, governor, misfit, bool(nuisance), True, inertia, lag)


def _weights(products: FloatArray, law: list[int], nuisance: list[int]) -> tuple[FloatArray, float]:
    """Least squares over (piece, term, term) products, without the worst quarter of the pieces."""

    def fitted(terms: list[int], kept: np.ndarray) -> tuple[FloatArray, FloatArray]:
        total, weights = products[kept].sum(axis=0), np.eye(products.shape[1])[0]
        if terms:
            sizes = np.sqrt(np.diag(total)[terms]) + np.finfo(float).tiny
            scaled = total[np.ix_(terms, terms)] / sizes / sizes[:, None]
            weights[terms] = np.linalg.lstsq(scaled, -total[terms, 0] / sizes)[0] / sizes
        return weights, np.maximum(weights @ products @ weights, 0)

    _, left = fitted(law + nuisance, np.ones(len(products), bool))
    kept = left <= np.quantile(left, 0.75, method="higher")
    weights, left = fitted(law + nuisance, kept)
    # A smooth power is explained by its own derivatives; that is no credit to the frequency.
    _, before = fitted(nuisance, kept)
    misfit = np.sqrt(left[kept].sum() / max(before[kept].sum(), 1e-12))
    return weights, min(float(misfit), 1)
