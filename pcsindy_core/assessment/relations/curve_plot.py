"""A function's output against its input: the data, the found curve and the required one."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import median_filter

from pcsindy_core.assessment.records import Plain
from pcsindy_core.devices.grid_support import VOLT_VAR, VOLT_WATT, Function, Side
from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.proof import Measure, Proof
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import Der, FloatArray

MOST_POINTS = 400
# Power is compared with its setpoint, taken as the residual's median over this long.
SETPOINT_S = 120.0
# IEEE 1547-2018 requires no more reactive power, as a share of the rating.
REQUIRED_VARS_PU = 0.44
Line = list[list[float]]


def plot_of(der: Der, function: Function, proof: Proof, settings: Mapping[str, Measure]) -> Plain:
    found = {name: one.value for name, one in settings.items()}
    points, x = _points(function, proof), proof.unknowns
    sizes: dict[Side, float] = {}
    limits: dict[Side, float] = {}
    for side in (side for side in function.sides if side.slope in found):
        knee, end = x[family.KNEE[side.sign]], x.get(family.END[side.sign])
        reach = (side.sign * points[:, 0]).max() if end is None else end
        sizes[side] = function.restate_slope(found[side.slope], der.nominal_frequency_hz) * (
            reach - knee
        )
        limits |= {} if end is None else {side: sizes[side]}
    is_stepped = proof.fit.law.is_stepped
    declared = {
        side: der.var_limits_pu.get(
            side.slope, max(REQUIRED_VARS_PU * der.rating_pu, limits.get(side, 0))
        )
        for side in function.sides
    }
    required = _lines(
        der,
        function,
        der.nameplate,
        points,
        declared if function is VOLT_VAR else {},
        is_stepped,
        0.0,
    )
    if der.functions.get(function.name) is False:
        required = [[[points[0, 0], 0.0], [points[-1, 0], 0.0]]]
    # The largest response that the grid has asked for, and whether the curve was flat beyond.
    ends = {
        side.name: {"size_pu": round(float(size), 6), "is_limit": side in limits}
        for side, size in sizes.items()
        if side.knee in found
    }
    lines = _lines(der, function, found, points, limits, is_stepped, 0.0)
    return _drawn(der, function, points, lines, required) | {"ends": ends, "is_stepped": is_stepped}


def ceiling_plot(
    der: Der, trace: Trace, settings: Mapping[str, Measure], highest_pu: float
) -> Plain:
    """Of volt-watt, whose curve starts from the highest power that the unit was seen to give."""
    points, found = (
        _thinned(trace.input[trace.rows], trace.output[trace.rows]),
        {n: one.value for n, one in settings.items()},
    )
    lines = (
        _lines(der, VOLT_WATT, each, points, {}, False, level)
        for each, level in ((found, highest_pu), (der.nameplate, der.rating_pu))
    )
    return _drawn(der, VOLT_WATT, points, *lines)


def _drawn(der: Der, function: Function, points: FloatArray, *lines: list[Line]) -> Plain:
    origin = np.array([function.nominal(der.nominal_frequency_hz), 0])
    return {
        "title": function.title,
        "x_label": f"{function.quantity.capitalize()} ({function.unit})",
        "y_label": "Change in power (pu)"
        if function.is_frequency
        else f"{function.output.capitalize()} (pu)",
        "points": (points + origin).round(5).tolist(),
        **{
            name: [(line + origin).round(5).tolist() for line in each]
            for name, each in zip(("found", "required"), lines, strict=True)
        },
    }


def _points(function: Function, proof: Proof) -> FloatArray:
    """(point, input or output), with the output that the unit was heading for."""
    fit, trace = proof.fit, proof.fit.trace
    x, y = trace.input[trace.rows], trace.output[trace.rows]
    if fit.law.sides:
        steady = -family.steady_gain(fit.unknowns) * family.curve(fit.law, x)
        y = y + steady - family.through_lags(fit.unknowns, trace, fit.drive)[trace.rows]
        # The lags give only the change since each run began.
        if not function.is_frequency:
            y = y + family.steady_gain(fit.unknowns) * fit.drive[trace.firsts[trace.rows]]
    if function.is_frequency:
        left = (trace.output - fit.prediction)[trace.rows]
        y = y - median_filter(
            left, min(max(round(SETPOINT_S / trace.step_s), 3), len(y)), mode="nearest"
        )
    return _thinned(x, y)


def _thinned(x: FloatArray, y: FloatArray) -> FloatArray:
    order = np.argsort(x, kind="stable")
    # Half are spread evenly over the range, so that rare excursions show.
    by_range = np.searchsorted(x[order], np.linspace(x.min(), x.max(), MOST_POINTS // 2)).clip(
        max=len(x) - 1
    )
    by_count = np.linspace(0, len(x) - 1, MOST_POINTS // 2).astype(int)
    return np.array([x, y]).T[order[np.union1d(by_range, by_count)]]


def _lines(
    der: Der,
    function: Function,
    settings: Mapping[str, float],
    points: FloatArray,
    limits_pu: Mapping[Side, float],
    is_stepped: bool,
    level: float,
) -> list[Line]:
    """Each side of which both settings are given, as far as the data go."""
    sides = [side for side in function.sides if {side.knee, side.slope} <= settings.keys()]
    knees = {side: function.knee_of(side, settings[side.knee]) for side in sides}
    middle = (
        float(np.mean([side.sign * knee for side, knee in knees.items()]))
        if len(sides) == 2 and not function.is_frequency
        else 0.0
    )
    lines = []
    for side, knee in knees.items():
        sign, slope = (
            side.sign,
            function.restate_slope(settings[side.slope], der.nominal_frequency_hz),
        )
        outward, root = sign * points[:, 0], 0.0 if is_stepped else knee
        far = max(outward.max(), knee + function.usual_knee / 4)
        end = min(far, root + limits_pu.get(side, np.inf) / slope)
        near = min(max(sign * middle, outward.min()), knee)
        corners = [
            (near, 0.0),
            (knee, 0.0),
            *[(knee, slope * knee)] * is_stepped,
            (end, slope * (end - root)),
        ]
        corners += [(far, corners[-1][1])] * int(end < far)
        lines.append([[sign * place, level - sign * size] for place, size in corners])
    return lines
