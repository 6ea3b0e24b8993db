"""How far an identified model lies from a reference: the nameplate, or else a baseline."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pcsindy_core.devices import device_for
from pcsindy_core.results import NOISE_AWARE, STLSQ, stack_rows
from pcsindy_core.signals import Der, FloatArray


def correlation(xi: FloatArray, reference_xi: FloatArray) -> FloatArray:
    """Pearson's ρ between each column of (..., term, equation) Ξ and the reference's.

    Like the norm ratio it sees little but the largest coefficient: judge by the parameters.
    """
    ours = xi - xi.mean(axis=-2, keepdims=True)
    theirs = reference_xi - reference_xi.mean(axis=-2, keepdims=True)
    norms = np.linalg.norm(ours, axis=-2) * np.linalg.norm(theirs, axis=-2)
    return np.clip((ours * theirs).sum(axis=-2) / np.where(norms == 0, np.nan, norms), -1, 1)


def norm_ratio(xi: FloatArray, reference_xi: FloatArray) -> FloatArray:
    """‖ξ̂‖ / ‖ξ‖ for each column."""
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
    known |= device.derived(known)
    errors = estimates[estimates["der"] == der.name]
    truth = errors["parameter"].map({name: float(value) for name, value in known.items()})
    parts = [
        errors.assign(
            metric="relative_error",
            equation=errors["parameter"],
            value=errors["value"] / truth.astype(float) - 1,
        )
    ]
    reference_xi = device.xi(reference)
    for method in (NOISE_AWARE, STLSQ):
        rows = coefficients[(coefficients["der"] == der.name) & (coefficients["method"] == method)]
        starts_ns, window = np.unique(rows["window_start_ns"], return_inverse=True)
        xi = np.full((len(starts_ns), *reference_xi.shape), np.nan)
        term = pd.Index(device.terms).get_indexer(rows["term"])
        xi[window, term, pd.Index(device.equations).get_indexer(rows["equation"])] = rows["value"]
        parts += [
            pd.DataFrame(
                {
                    "der": der.name,
                    "window_start_ns": np.repeat(starts_ns, len(device.equations)),
                    "method": method,
                    "metric": measure.__name__,
                    "equation": np.tile(device.equations, len(starts_ns)),
                    "value": measure(xi, reference_xi).ravel(),
                }
            )
            for measure in (correlation, norm_ratio)
        ]
    return stack_rows("metrics", (part.dropna(subset="value") for part in parts))
