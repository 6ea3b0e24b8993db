"""The demo finds exactly what was simulated, and its report shows that in a browser."""

import re
import shutil

import pytest

from flows.report import write_report
from flows.warehouse.database.workspace import Workspace
from tests.support import runs
from tests.support.stretched_fleet import copy_warehouse, segment

needs_browser = pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    workspace = tmp_path_factory.mktemp("demo")
    with runs.shared_prefect(tmp_path_factory.mktemp("prefect")) as url:
        process = runs.pcsindy("demo", "--workspace", workspace, env={"PREFECT_API_URL": url})
    assert (process.returncode, process.stderr) == (0, "")
    assert "Alerts: 4 new, 4 open." in process.stdout
    return Workspace(workspace)


@pytest.fixture
def page():
    from playwright.sync_api import sync_playwright

    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        yield browser.new_page(viewport={"width": 1280, "height": 800}, offline=True)


def test_it_finds_what_was_simulated_and_nothing_else(demo):
    alerts = runs.results(demo.root)["alerts"]
    assert alerts[["microgrid", "der", "kind"]].to_numpy().tolist() == [
        ["feeder", "battery", "nameplate_deviation"],
        ["harbour", "gfm1", "parameter_drift"],
        ["quarry", "gfl3", "parameter_drift"],
        ["village", "gfl2", "sensor_degraded"],
    ]
    assert alerts["parameter"][:3].tolist() == ["over_droop_percent", "droop_rad_s_per_pu", "kp"]


def test_the_islands_loss_of_load_is_an_event_that_its_laws_had_predicted(demo):
    found = runs.results(demo.root)
    [event] = found["events"].query("microgrid == 'island'").itertuples()
    assert (event.kind, event.step_mw) == ("over_frequency", pytest.approx(-0.3, rel=0.15))
    assert event.predicted_hz == pytest.approx(event.extreme_hz, abs=0.05)
    assert set(found["responses"].query("microgrid == 'island'").outcome) == {"responded"}
    # Restoration has brought the frequency back before the sustained span.
    [page] = demo.report_dir.glob(f"events/*.{event.event_id}.html")
    assert page.read_text().count("only the first counts") == 2


def assessed(demo, microgrid):
    with demo.warehouse.read() as connection:
        query = "SELECT (der, parameter), value FROM assessments WHERE microgrid = ?"
        return dict(connection.execute(query, [microgrid]).fetchall())


def test_it_finds_the_outposts_droops_from_scada(demo):
    found = assessed(demo, "outpost")
    assert found["battery", "droop_percent"] == pytest.approx(4, rel=0.03)
    assert found["unit", "droop_percent"] == pytest.approx(4, rel=0.1)


def test_it_assesses_the_island_from_its_terminals(demo):
    found = assessed(demo, "island")
    assert found["battery", "droop_percent"] == pytest.approx(4, rel=0.015)
    assert found["battery", "restoration_s"] == pytest.approx(8, rel=0.05)
    assert found["diesel", "inertia_s"] == pytest.approx(1.5, rel=0.03)


@needs_browser
def test_each_der_leads_with_its_settings_law_and_response_also_on_a_phone(demo, page):
    page.set_viewport_size({"width": 390, "height": 800})
    page.goto((demo.report_dir / "index.html").as_uri())
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert not re.search(r"_rad_s|_percent|_pu\b", page.locator("main").text_content())
    differing = page.locator("#verdicts tr", has=page.locator(".differs")).all_inner_texts()
    assert any(re.search(r"feeder.*Over-frequency droop\s+5 %", row, re.S) for row in differing)

    battery = page.locator("article[id^=island][id*=battery]")
    for part in ("Restoration time", "secondary control", "Pset − P =", "only under probing"):
        assert part in battery.locator(".lead").inner_text()
    errors = re.search(
        r"mHz: ([\d.]+), against ([\d.]+)", battery.locator(".response").inner_text()
    )
    assert float(errors[1]) < 0.2 * float(errors[2])

    curves = page.locator("article[id^=feeder] .response figure")
    assert [curve.locator("path").count() for curve in curves.all()] == [5, 5]
    assert "Frequency-watt" in page.locator("article[id^=feeder] figure.alerted").inner_text()


@needs_browser
def test_the_report_is_one_file_that_shows_the_findings_at_laptop_width(demo, page, tmp_path):
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    mailed = shutil.copy(demo.report_dir / "index.html", tmp_path / "mailed.html")
    page.goto(mailed.as_uri())
    assert requests == [mailed.as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    attention = page.locator("#attention")
    assert "campus" not in attention.inner_text()
    for finding in ("stepped up 10.0%", "proportional gain crept up", "noise rose"):
        assert finding in attention.inner_text()
    attention.get_by_role("link", name="quarry / gfl3").click()
    target = page.locator(":target")
    target.get_by_text("One window, in the paper's form").click()
    for part in ("dθ/dt =", "Norm ratio", "persistence", "Data quality"):
        assert part in target.inner_text()
    assert target.locator("svg").count() >= 9


@needs_browser
def test_a_large_fleet_gets_a_page_for_each_microgrid_and_names_stay_text(demo, page, tmp_path):
    names = ["campus <script>document.title='x'</script> ../&", *(f"site {n}" for n in range(15))]
    workspace = copy_warehouse(demo, tmp_path)
    segment(workspace, names, history_s=30 * 86_400, every_s=3600)
    index = write_report(workspace)
    assert index.stat().st_size < 4e6
    page.goto(index.as_uri())
    page.get_by_role("link", name=names[0]).first.click()
    assert page.url.startswith((workspace.report_dir / "microgrids").as_uri())
    assert names[0] in page.locator("h2").first.inner_text()
    assert not page.locator("script").count()
