"""What the run's summary and the fleet's page open with, and the filter by tag."""

import re
from dataclasses import replace

import pytest

from flows.common.summary import RunSummary, Setting
from flows.common.summary_text import print_summary
from flows.report import write_report
from flows.warehouse.output.setting_changes import changes_between, store_changes
from pcsindy_core.errors import UsageError
from tests.support.drift_workspace import DriftWorkspace, fleet_of, results_of, steps

DROOP = Setting("Droop", "%", 4.0, 0.01, 4.0, "agrees")
RETUNED = replace(DROOP, value=5.0, outcome="differs")


def changes(before, after):
    return changes_between({("harbour", "gfm1"): before}, {("harbour", "gfm1"): after}, 0.02)


@pytest.mark.parametrize(
    ("after", "is_news"),
    [
        (replace(DROOP, value=4.05), False),
        (replace(DROOP, value=4.15, std_error=0.1), False),
        (replace(DROOP, value=4.15), True),
        (replace(DROOP, declared=5, outcome="differs"), True),
        (replace(DROOP, value=None, has_stopped=True), True),
    ],
)
def test_only_a_real_change_is_news(after, is_news):
    assert len(changes([DROOP], [after])) == is_news


def test_a_run_prints_a_change_and_counts_many_first_assessments(tmp_path, capsys):
    first = [replace(DROOP, title=f"Gain {number}") for number in range(50)]
    print_summary(RunSummary(tmp_path, changes=changes([DROOP], [*first, RETUNED])))
    printed = capsys.readouterr().out
    assert re.search(r"Droop +5.000 ± 0.020 % +4 +differs\s+was 4.000 ± 0.020 %", printed)
    assert "± is a 95% interval" in printed
    assert "50 more settings were assessed for the first time" in printed
    assert "Gain" not in printed


def test_the_page_of_a_tag_has_only_its_ders(tmp_path):
    fleet = fleet_of()
    [site] = fleet.microgrids
    site.tags, site.ders[0].tags = {"region": "north"}, {"vendor": "<i>A/B"}
    site.ders.append(site.ders[0].model_copy(update={"name": "gfm2", "tags": {"vendor": "C"}}))
    workspace = DriftWorkspace(tmp_path, fleet).run(results_of(steps((1, 30), (1.2, 30))))
    with workspace.warehouse.write() as connection:
        store_changes(connection, changes([DROOP], [RETUNED]))
    index = write_report(workspace)
    links = dict(re.findall(r'href="(tag-[^"]+)">([^<]+)', index.read_text()))
    pages = {value: index.with_name(file).read_text() for file, value in links.items()}
    shown = {
        value: ("stepped up" in page, "5.000 ± 0.020 %" in page, "No window has data" in page)
        for value, page in pages.items()
    }
    assert shown == {
        "north": (True, True, False),
        "&lt;i&gt;A/B": (True, True, False),
        "C": (False, False, True),
    }
    assert re.search(r"After</dt><dd>\s*6\.3\d+ %", pages["north"])
    both = write_report(workspace, tags=["vendor=C", "region=north"]).read_text()
    assert "<b>1</b>DERs monitored" in both
    with pytest.raises(UsageError, match="did you mean 'region=north'"):
        write_report(workspace, tags=["region=nort"])

    [page] = tmp_path.glob("report/microgrids/*.html")
    page.write_text(page.read_text()[:100])
    write_report(workspace)
    assert page.read_text().endswith("</html>")
