"""`pcsindy ui`."""

from typing import Annotated

import typer

from flows.cli import options
from flows.common.errors import describe_error
from flows.common.terminal import print_line, print_note
from pcsindy_core.errors import PcsindyError, UsageError


def register(app: typer.Typer) -> None:
    @app.command()
    def ui(
        workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
        port: Annotated[
            int | None,
            typer.Option(min=1, max=65535, show_default="5000, or any that is free"),
        ] = None,
    ) -> None:
        """Serve the MLflow UI for a workspace on this machine, until Ctrl-C."""
        from flows.runtime.mlflow_server import mlflow_server
        from flows.runtime.supervisor import free_port
        from flows.tracking.mlflow_store import (
            UI_PORT,
            configured_uri,
            is_service,
            open_tracking,
            server_url,
        )
        from flows.tracking.views import pages
        from flows.warehouse.database.workspace import Workspace

        existing, is_served = Workspace.existing(workspace), is_service(configured_uri())
        chosen = free_port(port or UI_PORT)
        if port and chosen != port and not is_served:
            raise UsageError(f"port {port} is in use; choose another with --port")
        if is_served:
            if not (url := server_url()):
                print_line("MLflow is hosted: open its own UI, or set PCSINDY_MLFLOW_UI_URL to it.")
                return
            print_line(f"MLflow runs at {url}.")
            try:
                _print_pages(url, pages(open_tracking(existing)))
            except Exception as error:  # MLflow's clients share no narrower base
                print_note(f"warning: it does not answer: {describe_error(error)}", style="yellow")
            return
        print_note("Starting MLflow...")
        found = pages(open_tracking(existing))
        with mlflow_server(existing, chosen) as server:
            _print_pages(server.link, found)
            print_line("MLflow runs until you press Ctrl-C.")
            server.process.wait()
        raise PcsindyError(f"the MLflow server stopped; see {server.log}")


def _print_pages(url: str, pages: dict[str, str]) -> None:
    for title, page in pages.items():
        print_line(f"{title}:\n  {url}{page}")
