"""The default estimator: errors in variables, in the frequency domain. See docs/estimator.md."""

from pcsindy_core.estimators.noise_aware.estimator import fit_noise_aware
from pcsindy_core.estimators.noise_aware.verdict import Estimate, Verdict

__all__ = ["Estimate", "Verdict", "fit_noise_aware"]
