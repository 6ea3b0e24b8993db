import gc
from fnmatch import fnmatch
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import settings

from flows.runtime.environment import collect_garbage_less_often, set_default_environment

# Files whose tests start servers, fill a warehouse or an MLflow store, or simulate at length.
# A single test elsewhere takes `@pytest.mark.slow`.
SLOW_FILES = (
    "data_contracts/archive/test_remote.py",
    "data_contracts/archive/test_sql.py",
    "data_contracts/contracts/test_expectation_types.py",
    "data_contracts/contracts/test_project.py",
    "data_contracts/drafting/test_tables.py",
    "data_contracts/formats/test_damaged_files.py",
    "flows/test_*.py",
    "flows/cli/test_demo.py",
    "flows/cli/test_init.py",
    "flows/cli/test_predict_command.py",
    "flows/comparison/test_compare.py",
    "flows/notify/test_alerts_in_runs.py",
    "flows/notify/test_alert_actions.py",
    "flows/report/test_fleet_page.py",
    "flows/report/test_history.py",
    "flows/runtime/test_health.py",
    "flows/runtime/test_idle.py",
    "flows/tracking/*",
    "flows/warehouse/test_handover.py",
    "flows/warehouse/test_publishing.py",
    "flows/warehouse/test_register.py",
    "flows/warehouse/test_review.py",
    "flows/warehouse/test_workspace.py",
    "infra/test_services.py",
    "pcsindy/test_field_logs.py",
    "pcsindy/test_in_a_project.py",
    "pcsindy_core/assessment/test_frequency_droop.py",
    "pcsindy_core/assessment/test_gensets.py",
    "pcsindy_core/assessment/test_grid_support.py",
    "pcsindy_core/assessment/test_misleading_laws.py",
    "pcsindy_core/estimators/test_noise_aware.py",
    "pcsindy_core/simulation/test_simulation.py",
)

set_default_environment()
collect_garbage_less_often()

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        name = item.path.relative_to(Path(__file__).parent).as_posix()
        if any(fnmatch(name, pattern) for pattern in SLOW_FILES):
            item.add_marker(pytest.mark.slow)


def pytest_collection_finish():
    # The libraries' objects live to the end, and searching them for garbage takes a twentieth.
    gc.freeze()


@pytest.fixture(scope="session", autouse=True)
def mlflow_store_made_once():
    """MLflow's migrations take seconds, so a new store in this process is a copy of the first."""
    from flows.tracking import embedded

    create, made = embedded._create, []

    def create_or_copy(database):
        if made:
            database.write_bytes(made[0])
        else:
            create(database)
            made.append(database.read_bytes())

    with patch.object(embedded, "_create", create_or_copy):
        yield


@pytest.fixture
def shared_server(tmp_path_factory):
    """The variables with which a command uses this process's Prefect server, and starts none."""
    from tests.support.runs import shared_prefect

    with shared_prefect(tmp_path_factory.mktemp("prefect")) as url:
        yield {"PREFECT_API_URL": url}
