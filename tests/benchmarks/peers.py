"""PySINDy on the physical libraries, plain and at its best, giving physical parameters.

Every doubt is settled in PySINDy's favour: it is told which terms each equation has, it fits in
deviations with an intercept, and each parameter takes whichever variant did best for that
parameter on tuning windows whose truth is known.

    tuning = tune([(der, window), ...], rate_hz)    # der.nameplate is the truth; separate seeds
    fit_best(der, window, rate_hz, tuning)          # {"kp": ..., ...}

A window is one DER's channels, as one-dimensional arrays in canonical units.
"""

from collections import defaultdict
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
import pysindy
from scipy import sparse
from scipy.interpolate import CubicSpline

HALF_WIDTHS_S = (0.025, 0.05, 0.1, 0.2, 0.4, 0.8)
FEWEST_FRAMES_IN_HALF_WIDTH = 2
TEST_FUNCTIONS = 1000
ENSEMBLE_MODELS = 20


@dataclass(frozen=True)
class Variant:
    """`half_width_s` is that of the weak form's test functions; None is the pointwise form."""

    half_width_s: float | None = None
    ensemble: bool = False
    use_rocof: bool = True
    gains_from_angle: bool = True


def fit_plain(der, window, rate_hz):
    """Pointwise STLSQ with central differences."""
    return fit_variant(der, window, rate_hz, Variant())


def fit_best(der, window, rate_hz, tuning):
    """Each parameter from the variant that `tune` chose for it."""
    chosen = {name: tuning[name] for name in der.nameplate if name in tuning}
    fits = {v: fit_variant(der, window, rate_hz, v) for v in dict.fromkeys(chosen.values())}
    return {name: fits[v][name] for name, v in chosen.items() if name in fits[v]}


def tune(cases, rate_hz):
    """For each parameter, the variant with the least median absolute error on the cases."""
    widths = [w for w in HALF_WIDTHS_S if w * rate_hz >= FEWEST_FRAMES_IN_HALF_WIDTH]
    singles = [
        Variant(width, False, *choices)
        for width, *choices in product([None, *widths], [True, False], [True, False])
    ]
    errors = _median_errors(cases, rate_hz, singles)
    finalists = dict.fromkeys(min(found, key=found.get) for found in errors.values())
    bagged = _median_errors(cases, rate_hz, [replace(v, ensemble=True) for v in finalists])
    for name, found in bagged.items():
        errors[name] |= found
    return {name: min(found, key=found.get) for name, found in errors.items()}


def _median_errors(cases, rate_hz, variants):
    errors = defaultdict(lambda: defaultdict(list))
    for (der, window), variant in product(cases, variants):
        for name, value in fit_variant(der, window, rate_hz, variant).items():
            error = abs(value / der.nameplate[name] - 1)
            errors[name][variant].append(error if np.isfinite(error) else np.inf)
    return {
        name: {variant: np.median(values) for variant, values in found.items()}
        for name, found in errors.items()
    }


def fit_variant(der, window, rate_hz, variant):
    """The parameters that the window's channels allow; NaN where the fit has no real value."""
    series = _series(der, window, rate_hz)
    regress = _Regressions(series, rate_hz, variant)
    with np.errstate(invalid="ignore", divide="ignore"):
        if der.kind == "gfm":
            return _droop(series, regress, variant) if {"omega", "p"} <= set(series) else {}
        return _pll(der, series, regress, variant) if "v_q" in series else {}


def _droop(series, regress, variant):
    terms = ["omega", "p"] + ["p_set"] * ("p_set" in series)
    measured = variant.use_rocof and "omega_dot" in series
    xi = regress.value("omega_dot", terms) if measured else regress.slope("omega", terms)
    return {"cutoff_rad_s": -xi["omega"], "droop_rad_s_per_pu": xi["p"] / xi["omega"]}


def _pll(der, series, regress, variant):
    gains = ["v_q", "v_q_integral"]
    found = {}
    if der.output_filter and "omega" in series and "omega_from_angle" not in series:
        if not (variant.use_rocof and "omega_dot" in series):
            series["omega_dot"] = np.gradient(series["omega"], 1 / regress.rate_hz)
        xi = regress.slope("omega_dot", ["omega", "omega_dot", *gains])
        natural = np.sqrt(-xi["omega"])
        found = {
            "kp": -xi["v_q"] / xi["omega"],
            "ki": -xi["v_q_integral"] / xi["omega"],
            "filter_rad_s": natural,
            "damping": -xi["omega_dot"] / (2 * natural),
        }
    elif not der.output_filter and "omega" in series:
        xi = regress.value("omega", gains)
        found = {"kp": xi["v_q"], "ki": xi["v_q_integral"]}
    if "theta" in series and (variant.gains_from_angle or not found):
        xi = regress.slope("theta", gains)
        found |= {"kp": xi["v_q"], "ki": xi["v_q_integral"]}
    return found


def _series(der, window, rate_hz):
    """The paper's variables in rad and pu, with missing frames interpolated."""
    time_s = np.arange(len(next(iter(window.values())))) / rate_hz
    filled = {}
    for name, values in window.items():
        known = np.isfinite(values)
        if known.any():
            values = np.unwrap(values[known]) if name.endswith("angle") else values[known]
            filled[name] = np.interp(time_s, time_s[known], values)
    if der.measured_at == "terminal" and "voltage_angle" in filled:
        filled.setdefault("angle", filled["voltage_angle"])
    elif {"angle", "voltage_angle"} <= set(filled):
        v_q = filled.get("voltage_magnitude", 1) * np.sin(filled["voltage_angle"] - filled["angle"])
        filled.setdefault("v_q", v_q)

    names = {"angle": "theta", "active_power": "p", "power_setpoint": "p_set", "v_q": "v_q"}
    series = {names[name]: values for name, values in filled.items() if name in names}
    if "p_set" in series and np.ptp(series["p_set"]) == 0:
        del series["p_set"]
    if "frequency" in filled:
        series["omega"] = 2 * np.pi * (filled["frequency"] - der.nominal_frequency_hz)
    elif "theta" in series:
        series["omega"] = series["omega_from_angle"] = np.gradient(series["theta"], time_s)
    if "rocof" in filled:
        series["omega_dot"] = 2 * np.pi * filled["rocof"]
    if "v_q" in series:
        series["v_q_integral"] = CubicSpline(time_s, series["v_q"]).antiderivative()(time_s)
    return series


class _Regressions:
    """Regresses a series, or its slope, on others, in the variant's form."""

    def __init__(self, series, rate_hz, variant):
        self.series, self.rate_hz, self.variant = series, rate_hz, variant
        frame_count = len(next(iter(series.values()), ()))
        self.smooth, self.differentiate = _operators(frame_count, rate_hz, variant.half_width_s)

    def value(self, target, terms):
        return self._fit(self.smooth @ self.series[target], terms)

    def slope(self, target, terms):
        return self._fit(self.differentiate @ self.series[target], terms)

    def _fit(self, target, terms):
        columns = [self.series[term] - self.series[term].mean() for term in terms]
        library = self.smooth @ np.column_stack([*columns, np.ones_like(columns[0])])
        norms = np.linalg.norm(library, axis=0)
        optimizer = pysindy.STLSQ(threshold=0, alpha=0, unbias=False)
        if self.variant.ensemble:
            optimizer = pysindy.EnsembleOptimizer(optimizer, bagging=True, n_models=ENSEMBLE_MODELS)
            _seed_pysindy()
        coefficients = optimizer.fit(library / norms, target[:, None]).coef_[0] / norms
        return dict(zip(terms, coefficients[:-1], strict=True))


@cache
def _operators(frame_count, rate_hz, half_width_s):
    """PySINDy's linear maps from samples to rows of the regression: of values, and of slopes."""
    time_s, identity = np.arange(frame_count) / rate_hz, np.eye(frame_count)
    if half_width_s is None:
        slopes = pysindy.FiniteDifference()(identity, time_s)
        return sparse.csr_array(identity), sparse.csr_array(np.asarray(slopes))
    _seed_pysindy()
    library = pysindy.WeakPDELibrary(
        function_library=pysindy.IdentityLibrary(),
        spatiotemporal_grid=time_s,
        K=TEST_FUNCTIONS,
        H_xt=half_width_s,
    )
    # Both maps are linear, so their image of the identity serves every window of this length.
    values, slopes = library.fit_transform(identity), library.convert_u_dot_integral(identity)
    return sparse.csr_array(np.asarray(values)), sparse.csr_array(slopes)


def _seed_pysindy():
    np.random.seed(0)  # noqa: NPY002 (PySINDy draws from the global generator)
