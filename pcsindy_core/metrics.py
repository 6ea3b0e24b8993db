"""How far an identified model lies from a reference: the nameplate, or else a baseline.

ρ and the norm ratio are the measures of Du and Wang, arXiv 2502.09592. Neither has a unit.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pcsindy_core.devices import device_for
from pcsindy_core.results import COLUMNS, NOISE_AWARE, STLSQ
from pcsindy_core.signals import Der, FloatArray, IntArray


def correlation(xi: FloatArray, reference_xi: FloatArray) -> FloatArray:
    """Pearson's ρ between each column of (..., term, equation) Ξ and the reference's.

    Like the norm ratio it sees little but the largest coefficient: judge by the parameters.
    """
    ours = xi - xi.mean(axis=-2, keepdims=True)
    theirs = reference_xi - reference_xi.mean(axis=-2, keepdims=True)
    norms = np.linalg.norm(ours, axis=-2) * np.linalg.norm(theirs, axis=-2)
    return np.clip((ours * theirs).sum(axis=-2) / np.where(norms == 0, np.nan, norms), -1, 1)


def norm_ratio(xi: FloatArray, reference_xi: FloatArray) -> FloatArray:
    """‖ξ̂‖₂ / ‖ξ‖₂ for each column of (..., term, equation) Ξ, where ξ is the reference's."""
    return np.linalg.norm(xi, axis=-2) / np.linalg.norm(reference_xi, axis=-2)


def microgrid_xi(ders: Sequence[Der], blocks: Sequence[FloatArray]) -> pd.DataFrame:
    """The block-diagonal Ξ of a microgrid, with (der, term) rows and (der, equation) columns."""
    devices = [device_for(der) for der in ders]
    terms = [(device.der.name, term) for device in devices for term in device.terms]
    equations = [(device.der.name, name) for device in devices for name in device.equations]
    return pd.DataFrame(
        block_diag(*blocks),
        index=pd.MultiIndex.from_tuples(terms, names=["der", "term"]),
        columns=pd.MultiIndex.from_tuples(equations, names=["der", "equation"]),
    )


def reference_metrics(
    der: Der, reference: Mapping[str, float], estimates: pd.DataFrame, coefficients: pd.DataFrame
) -> pd.DataFrame:
    """`metrics` rows for one DER: ρ and norm ratio by column of Ξ, relative error by parameter.

    A column or parameter that either side leaves undetermined has no row.
    """
    device = device_for(der)
    known = {name: np.array(value) for name, value in reference.items()}
    rows = _own_columns(estimates, der, "method", "parameter")
    # A reference of zero, as of an isochronous unit's droop, gives no relative error.
    with np.errstate(divide="ignore", invalid="ignore"):
        truth = _looked_up(rows["parameter"], known | device.derived(known), np.nan)
        errors = rows["value"] / np.where(np.isfinite(truth), truth, np.nan) - 1
    methods, names = (np.asarray(rows[name], object) for name in ("method", "parameter"))
    parts: list[tuple[Any, ...]] = [
        (rows["window_start_ns"], methods, "relative_error", names, errors)
    ]

    reference_xi = device.xi(reference)
    rows = _own_columns(coefficients, der, "method", "term", "equation")
    for method in (NOISE_AWARE, STLSQ):
        own = rows["method"] == method
        starts_ns, window = np.unique(rows["window_start_ns"][own], return_inverse=True)
        xi = np.full((len(starts_ns), *reference_xi.shape), np.nan)
        term = _places(rows["term"][own], device.terms)
        xi[window, term, _places(rows["equation"][own], device.equations)] = rows["value"][own]
        equations = np.array(device.equations, object)
        parts += [
            (starts_ns[:, None], method, measure.__name__, equations, measure(xi, reference_xi))
            for measure in (correlation, norm_ratio)
        ]
    return _known_rows([(der.name, *part) for part in parts])


def _known_rows(parts: Sequence[Sequence[Any]]) -> pd.DataFrame:
    """Each part has the columns of `metrics`, as arrays or values that broadcast together."""
    flat = ([column.ravel() for column in np.broadcast_arrays(*part)] for part in parts)
    columns = [np.concatenate(pieces) for pieces in zip(*flat, strict=True)]
    is_known, types = np.isfinite(columns[-1]), COLUMNS["metrics"]
    named = zip(types, columns, strict=True)
    return pd.DataFrame({name: pd.array(values[is_known], types[name]) for name, values in named})


def _own_columns(table: pd.DataFrame, der: Der, *labels: str) -> dict[str, Any]:
    """As arrays: a run has few rows for each DER, and for those pandas costs far more."""
    own = pd.Categorical(table["der"]) == der.name
    types = {"window_start_ns": np.int64, "value": float}
    numbers = {name: table[name].to_numpy(dtype)[own] for name, dtype in types.items()}
    return numbers | {name: pd.Categorical(table[name])[own] for name in labels}


def _places(names: pd.Categorical, order: Sequence[str]) -> IntArray:
    return _looked_up(names, {name: place for place, name in enumerate(order)}, -1)


def _looked_up(names: pd.Categorical, values: Mapping[str, Any], default: float) -> np.ndarray:
    each = [values.get(name, default) for name in names.categories.tolist()]
    return np.array(each, type(default))[names.codes]
