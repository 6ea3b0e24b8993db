"""What the contracts hand on to identification, and what is left to do for it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from data_contracts.chunks import Chunk
from flows.common.fingerprints import Fingerprint
from pcsindy_core.estimators.noise_aware import Verdict
from pcsindy_core.reasons import Reason
from pcsindy_core.signals import IntArray, WindowPlan


@dataclass(frozen=True)
class ValidatedChunk:
    """A chunk whose signals, with their bad frames blanked, wait at `signals_url`.

    `rejections` also cover the windows around it. The rest are of its own windows alone.
    """

    chunk: Chunk
    fingerprints: dict[int, Fingerprint]
    rejections: dict[str, dict[int, Reason]]
    outcomes: pd.DataFrame
    failures: pd.DataFrame
    signals_url: str

    @property
    def starts_ns(self) -> IntArray:
        return np.array(list(self.fingerprints), np.int64)

    def plan_of(self, starts_ns: IntArray) -> WindowPlan:
        settings = self.chunk.settings
        return WindowPlan(starts_ns, settings.window_s, settings.validation_s, settings.step_s)


class Gain(NamedTuple):
    """Windows that gain methods, with their stored rows that those build on."""

    starts_ns: IntArray
    windows: pd.DataFrame
    estimates: pd.DataFrame


@dataclass(frozen=True)
class Assignment:
    """Windows to fit anew, and to score anew given their verdicts by DER, which are `settled`.

    The others keep their rows, and may gain or lose methods.
    """

    validated: ValidatedChunk
    fresh_ns: IntArray
    rescored_ns: IntArray
    settled: dict[str, dict[int, Verdict]]
    gaining: dict[frozenset[str], Gain]
    losing: dict[frozenset[str], IntArray]

    @property
    def redone_ns(self) -> IntArray:
        return np.union1d(self.fresh_ns, self.rescored_ns)

    @property
    def windows(self) -> int:
        """How many are computed, wholly or in part."""
        return len(self.redone_ns) + sum(len(gain.starts_ns) for gain in self.gaining.values())
