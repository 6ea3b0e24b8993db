"""The manual's table of reason codes."""

import re
from pathlib import Path

from pcsindy_core.reasons import Code

MANUAL = Path(__file__).parents[2] / "docs/workspace.md"


def test_the_manual_lists_every_code_and_whether_waiting_helps():
    section = MANUAL.read_text().partition("## Reason codes")[2].partition("\n## ")[0]
    rows = [line.split("|") for line in section.splitlines() if line.startswith("| `")]
    listed = {code: "Yes" in row[3] for row in rows for code in re.findall(r"`(\w+)`", row[1])}
    assert listed == {code.value: code.more_data_help for code in Code}
