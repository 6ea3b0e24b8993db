"""Chooses the law: its curve, and as many lags as the data ask for."""

import math
from dataclasses import dataclass, replace
from functools import reduce
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d

from pcsindy_core.estimators.field import law as family
from pcsindy_core.estimators.field.disturbance import Disturbance
from pcsindy_core.estimators.field.fitting import Fit, polished, solve
from pcsindy_core.estimators.field.law import (
    BALANCE,
    BAND,
    DELAY,
    END,
    INSTANT,
    KNEE,
    ORIGIN,
    SHAPING,
    Law,
)
from pcsindy_core.estimators.field.local_wander import is_uneven, with_local_wander
from pcsindy_core.estimators.field.setpoint_moves import periodic_moves, unseen_move
from pcsindy_core.estimators.field.trace import Trace
from pcsindy_core.signals import BoolArray, FloatArray

# The χ² that a further term must explain. Chance gives the best of our candidates about 8.
LEAST_GAIN = 25.0
MOST_TURNS, KNEES_TRIED = 4, 14
# So many samples must lie beyond a knee.
FEWEST_BEYOND = 8
# With this share of its larger excursions left out, a side may have been missed.
LOST_SHARE = 0.2
EDGE_S, TAIL_S = 2.0, 6.0
# A slower lag may be secondary control, which has no dead band.
SLOWEST_BANDED_LAG_S = 60.0


@dataclass(frozen=True)
class Candidates:
    """What the law may hold."""

    terms: tuple[str, ...]
    optional_terms: tuple[str, ...] = ()
    most_lags: int = 3
    slowest_lag_s: float = np.inf
    # With a dead band that is alike on both sides, of at least this width; and the terms it brings.
    least_band: float | None = None
    widest_band: float = np.inf
    band_terms: tuple[str, ...] = ()
    # With a knee on either side, no nearer to the other side than this; and a delay.
    least_knee: float | None = None
    may_step: bool = False
    may_saturate: bool = False


class Start(NamedTuple):
    """A law that suited similar data, and the shares of the disturbance there, if known."""

    law: Law
    shares: tuple[float, ...] | None = None


def identify(
    trace: Trace,
    candidates: Candidates,
    start: Start | None = None,
    disturbance: Disturbance | None = None,
) -> Fit:
    """The law of the `start` is tried first, and may lose terms or gain them."""
    with np.errstate(all="ignore"):
        offered = {*candidates.terms, *candidates.optional_terms, *candidates.band_terms}
        if start and not set(candidates.terms) <= set(start.law.terms) <= offered:
            start = None
        fit = Fit(
            start.law if start else Law(candidates.terms),
            disturbance or Disturbance.first_guess(trace),
        )
        if start is None and candidates.least_knee is not None:
            fit = _with_knees(_relearnt(fit, is_settled=False), candidates)
        elif start is None:
            # A lag that the law lacks so far must not be learnt as a wandering setpoint.
            rates = bank_rates(trace, candidates.slowest_lag_s)[::-1][
                : 2 * candidates.most_lags : 2
            ]
            ample = Fit(reduce(Law.with_lag, rates, fit.law), fit.disturbance)
            fit = _grown(
                Fit(fit.law, _relearnt(ample, is_settled=False).disturbance), candidates, 3
            )
        if start and start.shares and not disturbance:
            fit = Fit(fit.law, Disturbance.first_guess(trace, start.shares))
            fit = fit.under(fit.disturbance.adapted(fit.residual, has_period=False))
        elif start is not None or candidates.least_knee is not None:
            fit = polished(_relearnt(fit, is_settled=fit.disturbance.period_s is not None))
        searched, is_known = None, bool(start and BALANCE in start.law.shape)
        if start is None:
            searched = fit = _with_curve(fit, candidates)
            fit = _grown(fit, candidates, int(bool(fit.law.sides)))
        for turn in range(MOST_TURNS):
            before = fit = polished(_relearnt(fit))
            curved = fit
            if turn < 1 if fit.law.sides else not _is_searched(fit, searched):
                searched = curved = _with_curve(fit, candidates, is_known)
            fit = _pruned(_grown(curved, candidates, 2), candidates)
            if fit is before:
                break
        else:
            fit = polished(_relearnt(fit))
        if candidates.least_knee is not None:
            fit = _with_both_sides(fit, candidates)
        may_step = candidates.may_step or candidates.least_band is not None
        if (
            fit.law.sides
            and may_step
            and (start is None or fit.law.is_stepped != start.law.is_stepped)
        ):
            fit = _either_band(fit)
        if fit.law.is_stepped and BALANCE in fit.law.shape and ORIGIN not in fit.law.shape:
            fit = polished(
                _relearnt(polished(Fit(fit.law.with_shape({ORIGIN: 0.0}), fit.disturbance)))
            )
        if candidates.least_knee is not None and is_uneven(fit.disturbance, fit.residual):
            fit = _under_clouds(fit, candidates)
        return fit


def _under_clouds(fit: Fit, candidates: Candidates) -> Fit:
    """Fitted again, with a wander whose size is learnt moment by moment."""
    for turn in range(MOST_TURNS - 1):
        fit = polished(fit.under(with_local_wander(fit.disturbance, fit.residual)))
        if not turn:
            fit = _pruned(_with_knees(fit, candidates), candidates)
    return fit


def _is_searched(fit: Fit, searched: Fit | None) -> bool:
    """Whether a curve was sought in vain beside the same terms, and much the same disturbance."""
    if searched is None or searched.law.gains != fit.law.gains:
        return False
    old, new = searched.disturbance, fit.disturbance
    is_as_white = min(old.shares[0], new.shares[0]) > 0.9
    return is_as_white and np.array_equal(old.is_free, new.is_free) and not np.any(new.outliers)


def regular_moves(trace: Trace, law: Law) -> tuple[Disturbance, float]:
    """The disturbance beside this law, with the setpoint's moves if it has regular ones.

    Also the largest move for each unit of the input that could have gone unseen.
    """
    with np.errstate(all="ignore"):
        plain = Disturbance.first_guess(trace)
        period_s, moves = periodic_moves(trace, residual := Fit(law, plain).residual)
    return replace(plain, is_free=plain.is_free | moves, period_s=period_s), unseen_move(
        trace, residual
    )


def _either_band(fit: Fit) -> Fit:
    """A band's jump may pass for moves of the setpoint, so its edges are sought without any."""
    law, trace = fit.law, fit.trace
    plain = fit.disturbance.without_breaks()
    tried = []
    for is_stepped in (False, True):
        other, least = replace(law, is_stepped=is_stepped), np.inf
        for name, signs in ((BAND, (1, -1)), (KNEE[1], (1,)), (KNEE[-1], (-1,))):
            if name in law.shape:
                outward = np.max([sign * trace.input[trace.rows] for sign in signs], axis=0)
                knees = np.append(_knees(outward, 0.0, 2 * KNEES_TRIED), law.shape[name])
                drives = np.array(
                    [family.drive(other.with_shape({name: knee}), trace) for knee in knees.tolist()]
                )
                costs = _robust_costs(fit, plain, drives - fit.drive)
                other, least = other.with_shape({name: float(knees[costs.argmin()])}), costs.min()
        tried.append((least + 2 * is_stepped, other))
    best = min(tried, key=lambda pair: pair[0])[1]
    return fit if best == law else _settled(polished(Fit(best, plain), 3))


def _with_both_sides(fit: Fit, candidates: Candidates) -> Fit:
    """The response of a side that the law misses may have been learnt as moves of the setpoint."""
    assert candidates.least_knee is not None
    sign = min((1, -1), key=lambda sign: _rows_beyond(fit, sign))
    trace, outward = fit.trace, sign * fit.trace.input[fit.trace.rows]
    if -sign not in fit.law.sides:
        return fit
    knees = _knees(outward, max(candidates.least_knee, -fit.law.shape[KNEE[-sign]]))
    # The response is largest where the input is furthest out.
    if (
        not len(knees)
        or fit.disturbance.is_free[outward > knees[len(knees) // 2]].mean() < LOST_SHARE
    ):
        return fit
    alone = Fit(fit.law.without_side(sign), fit.disturbance)
    plain, slopes = fit.disturbance.without_breaks(), np.array([0.5, 0.7, 1, 1.4, 2])
    drives = slopes[:, None, None] * _side_drives(fit, sign, knees, fit.law.is_stepped)
    costs = _robust_costs(alone, plain, np.vstack([*drives, 0 * fit.drive]))
    if costs.min() > costs[-1] - 1:
        return fit
    slope, knee = divmod(int(costs.argmin()), len(knees))
    shape = {KNEE[sign]: float(knees[knee]), BALANCE: -sign * math.log(slopes[slope])}
    # Without its moves, the disturbance would bend the gains. So it is learnt beside these.
    added = family.through_lags(alone.unknowns, trace, drives[slope, knee])
    learnt = plain.learnt((trace.output - alone.prediction - added)[trace.rows], True)
    both = _settled(polished(Fit(alone.law.with_shape(shape), learnt)))
    gained = fit.cost + fit.disturbance.cost - both.cost - both.disturbance.cost
    is_seen = _rows_beyond(both, sign) > max(_rows_beyond(fit, sign), FEWEST_BEYOND)
    return both if is_seen and gained > 2 * LEAST_GAIN else fit


def _rows_beyond(fit: Fit, sign: int) -> int:
    """Beyond this side's knee, but for those on which the setpoint moves."""
    outward = sign * fit.trace.input[fit.trace.rows]
    return int(np.sum((outward > fit.law.shape.get(KNEE[sign], np.inf)) & ~fit.disturbance.is_free))


def _robust_costs(fit: Fit, plain: Disturbance, drives: FloatArray) -> FloatArray:
    """Of adding each of the `drives`. A jump that is missed or false costs as a few outliers do."""
    trace = fit.trace
    left = trace.output - fit.prediction - family.through_lags(fit.unknowns, trace, drives)
    return np.log1p(plain.whiten(left[:, trace.rows]) ** 2 / 25).sum(axis=1)


def _settled(fit: Fit) -> Fit:
    return polished(_relearnt(polished(_relearnt(fit))))


def _relearnt(fit: Fit, is_settled: bool = True) -> Fit:
    edges = _edges(fit) if fit.law.is_stepped else None
    if is_settled and edges is None and fit.law.shape.keys() & KNEE.values():
        edges = _tails(fit)
    return fit.under(fit.disturbance.learnt(fit.residual, is_settled, edges))


def _edges(fit: Fit) -> BoolArray:
    """The rows near those on which a step band's jump acts."""
    trace = fit.trace
    jumps = fit.drive - family.drive(replace(fit.law, is_stepped=False), trace)
    is_jump = np.abs(np.gradient(jumps)) > 0.05 * np.abs(jumps).max()
    reach = max(round(EDGE_S / trace.step_s), 1)
    return maximum_filter1d(is_jump, 2 * reach + 1, origin=reach // 2)[trace.rows]


def _tails(fit: Fit) -> BoolArray:
    """The rows just after an excursion. A function that ends may drop what its lag still holds."""
    trace = fit.trace
    is_beyond = family.curve(fit.law, trace.input) != 0
    reach = max(round(TAIL_S / trace.step_s), 1)
    was_beyond = maximum_filter1d(is_beyond, reach + 1, origin=reach // 2)
    return (was_beyond & ~is_beyond)[trace.rows]


def bank_rates(trace: Trace, slowest_s: float = np.inf) -> FloatArray:
    """In 1/s, a factor of 2.5 apart, from the quickest lag that shows to the slowest."""
    slowest_s = min(slowest_s, max(trace.longest_run_s, 3 * trace.step_s), 400)
    return (
        1.5
        / trace.step_s
        / 2.5 ** np.arange(max(np.log(2 * slowest_s / trace.step_s + 1e-9) / np.log(2.5), 1))
    )


def unexplained(fit: Fit, columns: FloatArray) -> FloatArray:
    """Whitened, and without what the law's own unknowns could imitate."""
    return _news(fit, fit.whiten(columns))


def _news(fit: Fit, whitened: FloatArray) -> FloatArray:
    return whitened - (whitened @ fit.slopes.T) @ fit.covariance @ fit.slopes


def _least_gain(fit: Fit) -> float:
    return LEAST_GAIN * max(fit.cost / len(fit.whitened_residual), 0.5)


def _better(fit: Fit, law: Law, least_gain: float = 1.0) -> Fit:
    other = polished(Fit(law, fit.disturbance), 6)
    return other if fit.cost - other.cost > least_gain * _least_gain(other) else fit


def _grown(fit: Fit, candidates: Candidates, most: int) -> Fit:
    trace = fit.trace
    if candidates.least_knee is not None and not fit.law.sides:
        return fit
    for _ in range(most):
        names = [name for name in candidates.optional_terms if name not in fit.law.terms]
        laws = [fit.law.with_terms(name) for name in names]
        columns = [family.term_column(trace, name, fit.drive) for name in names]
        whitened = [fit.whiten(np.array(columns))] if names else []
        if len(fit.law.lags) < candidates.most_lags:
            rates = bank_rates(trace, candidates.slowest_lag_s)
            laws += map(fit.law.with_lag, rates)
            whitened.append(fit.further_lags(rates))
        if not laws:
            break
        news = _news(fit, np.concatenate(whitened))
        gains = np.fmax((news @ fit.whitened_residual) ** 2 / (np.vecdot(news, news) + 1e-30), 0)
        if gains.max() < _least_gain(fit) / 2:
            break
        if (grown := _better(fit, laws[int(gains.argmax())])) is fit:
            break
        fit = grown
    return fit


def _pruned(fit: Fit, candidates: Candidates) -> Fit:
    """Without the weakest lag or optional term, if the others can make up for it."""
    is_lag_needed = candidates.least_knee is not None and len(fit.law.lags) == 1
    names = [name for name in fit.law.terms if name in candidates.optional_terms]
    names += [] if is_lag_needed else fit.law.lags
    errors = dict(zip(fit.unknowns, np.sqrt(fit.covariance.diagonal()), strict=True))

    def sigmas(name: str) -> float:
        gain = name if name in fit.law.terms else f"gain of {name}"
        return abs(fit.unknowns[gain]) / (errors[gain] + 1e-30)

    if not names or sigmas(weakest := min(names, key=sigmas)) ** 2 > _least_gain(fit):
        return fit
    other = polished(Fit(fit.law.without(weakest), fit.disturbance), 6)
    return _pruned(other, candidates) if other.cost - fit.cost < _least_gain(fit) else fit


def _with_curve(fit: Fit, candidates: Candidates, has_both_knees: bool = False) -> Fit:
    if candidates.least_band is not None:
        return _with_band(fit, candidates)
    if candidates.least_knee is None:
        return fit
    if not has_both_knees or min(_rows_beyond(fit, sign) for sign in (1, -1)) < 10 * FEWEST_BEYOND:
        fit = _with_knees(fit, candidates)
    return _with_ends(fit) if candidates.may_saturate else fit


def _knees(outward: FloatArray, least: float, count: int = KNEES_TRIED) -> FloatArray:
    """Spread over the input's range, and closer where it spends its time."""
    ordered = np.sort(outward)
    ordered = ordered[ordered > least][:-FEWEST_BEYOND]
    if len(ordered) < 2:
        return np.empty(0)
    shares = np.arange(count) / (count - 1)
    by_time = ordered[(shares * (len(ordered) - 1)).astype(int)]
    return (by_time + ordered[0] + shares * (ordered[-1] - ordered[0])) / 2


def _side_drives(fit: Fit, sign: int, knees: FloatArray, is_stepped: bool) -> FloatArray:
    """(knee, sample). A search needs no more than the trace's own step."""
    trace = fit.trace
    spacing = (knees[-1] - knees[0]) / KNEES_TRIED if len(knees) else 0.0
    blur = np.maximum(trace.step_blur, spacing / 2)
    u = sign * family.side_curve(
        sign * trace.input, blur, knees[:, None], knees[:, None] if is_stepped else None
    )
    return trace.delayed(u, fit.law.shape[DELAY]) if DELAY in fit.law.shape else u


def _with_band(fit: Fit, candidates: Candidates) -> Fit:
    assert candidates.least_band is not None
    law, trace = fit.law, fit.trace
    plain = law.without(BAND, *candidates.band_terms)
    if BAND in law.shape and not _is_band(fit, candidates):
        return polished(Fit(plain, fit.disturbance))
    widths = _knees(np.abs(trace.input[trace.rows]), candidates.least_band)
    # A band shows only where the input has been inside it.
    if not len(widths) or widths[0] > candidates.widest_band:
        return fit
    laws, drives = [], []
    for is_stepped in (False, True):
        drives.append(sum(_side_drives(fit, sign, widths, is_stepped) for sign in (1, -1)))
        laws.append(replace(law.with_terms(*candidates.band_terms), is_stepped=is_stepped))
    # A band may do away with much of the law's response, but with no more than all of it.
    changes = np.vstack(drives) - fit.drive
    news = unexplained(fit, family.through_lags(fit.unknowns, trace, changes))
    sizes, pulls = np.sum(news**2, axis=1) + 1e-30, news @ fit.whitened_residual
    gains = np.nan_to_num(np.where(pulls > 0.2 * sizes, pulls**2 / sizes, 0))
    if gains.max() < _least_gain(fit):
        return fit
    others = (
        _better(fit, banded.with_shape({BAND: float(widths[half.argmax()])}), 2)
        for banded, half in zip(laws, np.split(gains, 2), strict=True)
        if half.max() > gains.max() / 2
    )
    banded_fits = (one for one in others if _is_band(one, candidates))
    return min(banded_fits, key=lambda one: one.cost, default=fit)


def _is_band(fit: Fit, candidates: Candidates) -> bool:
    """Whether it is wide enough, and the lags too ignore the input within it.

    A governor whose quick gain grows with the error passes for a band, but its slow part has none.
    """
    if fit.law.shape.get(BAND, 0) < (candidates.least_band or 0):
        return False
    trace, inside = fit.trace, fit.trace.input - fit.drive
    lags = [one for one in family.lags_of(fit.unknowns) if one[0] > 1 / SLOWEST_BANDED_LAG_S]
    if not lags:
        return True
    rates, gains = np.array(lags).T
    leak = unexplained(fit, -gains @ trace.integrals(inside, rates))
    size, pull = leak @ leak, leak @ fit.whitened_residual
    return not pull > max(size / 2, 2 * np.sqrt(size))


def _with_knees(fit: Fit, candidates: Candidates) -> Fit:
    """The best pair of knees on a grid, if they beat the present curve."""
    assert candidates.least_knee is not None
    trace, law = fit.trace, fit.law
    terms = tuple(name for name in law.terms if name != INSTANT and name not in SHAPING)
    rest = Fit(Law(terms), fit.disturbance)
    if law.sides:
        sign = np.sign(family.steady_gain(fit.unknowns))
        starts = [({k: v for k, v in law.shape.items() if k in (DELAY, *law.lags)}, fit.unknowns)]
    else:
        sign, starts = 1.0, []
        for lag_s in sorted({max(lag_s, trace.step_s / 4) for lag_s in (0.4, 1.5, 5.0)}):
            shape = {**Law(()).with_lag(1 / lag_s).shape}
            starts.append((shape, shape | {"gain of lag 0": 1.0}))
    knees = {s: _knees(s * trace.input[trace.rows], candidates.least_knee) for s in (1, -1)}
    best, found = _least_gain(rest), None
    for is_stepped in (False, True)[: 1 + candidates.may_step]:
        drives = np.vstack([_side_drives(fit, s, knees[s], is_stepped) for s in (1, -1)])
        for shape, unknowns in starts if len(drives) else ():
            news = unexplained(rest, sign * family.through_lags(unknowns, trace, drives))
            gain, curve = _best_knees(news, rest, knees)
            if gain > best:
                best = gain
                found = Law(law.terms if law.sides else terms, {**shape, **curve}, is_stepped)
    if found is None:
        return fit if rest.cost - fit.cost > _least_gain(rest) else rest
    is_same = found.sides == law.sides and found.is_stepped == law.is_stepped
    if law.sides and is_same and best < rest.cost - fit.cost:
        return fit
    if trace.step_s < 5 and DELAY not in found.shape:
        found = found.with_shape({DELAY: trace.step_s / 2})
    if not law.sides:
        return polished(Fit(found, fit.disturbance))
    return _better(fit, found, 0.1 if is_same else len(found.sides) - len(law.sides) + 0.1)


def _best_knees(
    news: FloatArray, rest: Fit, knees: dict[int, FloatArray]
) -> tuple[float, dict[str, float]]:
    """The χ² that one side or two explain with slopes of the right sign, and their shape."""
    gram, pulls = news @ news.T, news @ rest.whitened_residual
    signs = [sign for sign in (1, -1) for _ in knees[sign]]
    values = np.concatenate([knees[1], knees[-1]]).tolist()
    alone = np.nan_to_num(np.maximum(pulls, 0) ** 2 / (gram.diagonal() + 1e-30))
    best = int(alone.argmax())
    gain, shape = float(alone[best]), {KNEE[signs[best]]: values[best]}
    pairs = product(range(len(knees[1])), range(len(knees[1]), len(values)))
    # The sides may meet, but not overlap.
    apart = np.array([pair for pair in pairs if values[pair[0]] + values[pair[1]] >= 0])
    if len(apart):
        slopes = solve(gram[apart[:, :, None], apart[:, None, :]], pulls[apart])
        both = np.nan_to_num(np.sum(slopes * pulls[apart], axis=1) * (slopes > 0).all(axis=1))
        if both[best := int(both.argmax())] > gain + _least_gain(rest):
            over, under = (values[place] for place in apart[best])
            balance = float(np.log(slopes[best, 1] / slopes[best, 0]).clip(-4, 4))
            return float(both[best]), {KNEE[1]: over, KNEE[-1]: under, BALANCE: balance}
    return gain, shape


def _with_ends(fit: Fit) -> Fit:
    """With a curve that is flat again beyond some point, where the data show one."""
    trace = fit.trace
    for sign in fit.law.sides:
        ends = _knees(sign * trace.input[trace.rows], fit.law.shape[KNEE[sign]])[2:]
        if END[sign] not in fit.law.shape and len(ends):
            drives = -_side_drives(fit, sign, ends, is_stepped=False)
            news = unexplained(fit, family.through_lags(fit.unknowns, trace, drives))
            gains = np.maximum(news @ fit.whitened_residual, 0) ** 2 / (
                np.sum(news**2, axis=1) + 1e-30
            )
            if gains.max() > _least_gain(fit):
                fit = _better(fit, fit.law.with_shape({END[sign]: float(ends[gains.argmax()])}))
    return fit
