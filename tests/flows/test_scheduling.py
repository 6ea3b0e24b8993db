import re
import shutil
import signal
from types import SimpleNamespace

import httpx
import pytest

from tests.support import runs
from tests.support.runs import pcsindy, sql, start_pcsindy


def heed_ctrl_c():
    """A shell's background job ignores it, and so would the processes that its tests start."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


@pytest.fixture(scope="module")
def served(tmp_path_factory):
    """`pcsindy serve` after a scheduled run, and a later one that had a new file."""
    folder = tmp_path_factory.mktemp("served")
    fleet, workspace = runs.simulated_fleet(folder / "archive", duration_s=30), folder / "w"
    late = max(folder.glob("archive/north/*"))
    held_back = late.rename(folder / late.name)
    every_10_s = "* * * * * */10"
    arguments = ("serve", fleet, "--cron", every_10_s, "--workspace", workspace)
    options = {"log": folder / "log", "env": runs.QUICK_POLLS, "preexec_fn": heed_ctrl_c}
    with start_pcsindy(*arguments, **options) as serve:
        serve.wait_for(lambda: sql(workspace, "FROM readings"))
        held_back.rename(late)
        serve.wait_for(lambda: "Read 1 of 2 files" in serve.output)
        url = re.search(r"http://\S+", serve.output)[0]
        with httpx.Client(base_url=f"{url}/api", timeout=60) as api:
            [deployment] = api.post("/deployments/filter", json={}).json()
            api.post(f"/deployments/{deployment['id']}/pause_deployment").raise_for_status()
            yield SimpleNamespace(serve=serve, fleet=fleet, workspace=workspace, url=url, api=api)
        serve.process.send_signal(signal.SIGINT)
        serve.process.wait(runs.PATIENCE_S)
    assert "Traceback" not in serve.output


def test_a_scheduled_run_fires_and_a_later_one_picks_up_a_new_file(served):
    assert "Read 1 of 1 files" in served.serve.output
    assert sql(served.workspace, "SELECT count(*) FROM windows WHERE status = 'ok'") == [(12,)]
    assert served.serve.listening_addresses() == {"127.0.0.1"}


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs chromium")
def test_prefects_ui_shows_tasks_and_parameters_and_reruns_a_run(served):
    from playwright.sync_api import sync_playwright

    [(first_id,)] = sql(served.workspace, "SELECT prefect_flow_run_id FROM runs WHERE run_id = 1")
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1440, "height": 1400})
        page.set_default_timeout(120_000)

        def shown(text):
            return page.get_by_text(text, exact=True).locator("visible=true").first

        page.goto(f"{served.url}/runs/flow-run/{first_id}")
        shown("Task Runs").click()
        page.get_by_role("link", name="identify-chunk north 2026-01-0").first.wait_for()
        shown("Parameters").click()
        page.get_by_text(str(served.fleet)).locator("visible=true").first.wait_for()

        link = served.api.get(f"/flow_runs/{first_id}").json()["parent_task_run_id"]
        scheduled_id = served.api.get(f"/task_runs/{link}").json()["flow_run_id"]
        shutil.copy(
            min(served.fleet.parent.glob("north/*")), served.fleet.parent / "north/2.parquet"
        )
        page.goto(f"{served.url}/runs/flow-run/{scheduled_id}")
        page.get_by_role("button", name="Retry").click()
        page.get_by_role("dialog").get_by_role("button", name="Retry").click()

        def rerun():
            found = served.api.get(f"/flow_runs/{scheduled_id}").json()
            return found["run_count"] == 2 and found["state_type"] != "RUNNING" and found["state"]

        state = served.serve.wait_for(rerun)
    assert state["name"] == "Completed"
    assert " of 3 files" in state["message"]


def test_a_bad_schedule_is_refused_in_one_line(tmp_path):
    fleet = runs.simulated_fleet(tmp_path / "archive", duration_s=1)
    refusal = pcsindy("serve", fleet, "--cron", "hourly", "--workspace", tmp_path / "w")
    assert refusal.returncode == 2
    assert refusal.stderr == (
        "error: --cron 'hourly' is not a cron schedule, such as \"0 * * * *\"\n"
    )
