"""`pcsindy schema`."""

import typer

from flows.common.terminal import print_json


def register(app: typer.Typer) -> None:
    @app.command()
    def schema() -> None:
        """Print the fleet file's JSON Schema, for editors and validators."""
        from data_contracts.fleet import fleet_schema

        print_json(fleet_schema())
