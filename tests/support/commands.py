"""Commands run in this process, which is quicker than `runs.pcsindy`; errors are raised."""

import json

from typer.testing import CliRunner

from flows.cli.app import build_app


def invoke(*arguments):
    return CliRunner().invoke(build_app(), list(map(str, arguments)), catch_exceptions=False)


def answer(*arguments):
    """What a command prints with --json."""
    return json.loads(invoke(*arguments, "--json").stdout)


def estimates(fleet):
    """The default method's values by DER and parameter, for a fleet with one ok window."""
    rows = answer("identify", fleet)["estimates"]
    return {(r["der"], r["parameter"]): r["value"] for r in rows if r["method"] == "pcsindy"}
