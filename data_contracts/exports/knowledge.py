"""What an export is made from, and how it is written."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from pcsindy_core.assessment.records import Assessment, Plain, PresentSettings

NOT_IDENTIFIED = "not identified"


@dataclass(frozen=True)
class Knowledge:
    """All that is known of one DER now. `plots` hold its measured curves."""

    settings: PresentSettings
    plots: Mapping[str, Plain] = field(default_factory=dict)

    @property
    def present(self) -> dict[str, Assessment]:
        rows = sorted(self.settings.assessments, key=lambda row: row.span_end_ns)
        return {row.parameter: row for row in rows}

    def lack_of(self, parameter: str) -> str:
        why = self.settings.missing.get(parameter)
        return f"{NOT_IDENTIFIED}: {why}" if why else NOT_IDENTIFIED


def csv_text(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(rows)
    return text.getvalue()
