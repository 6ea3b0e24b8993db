"""`pcsindy settings`: one DER's assessed settings, for other tools."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from flows.cli import options
from flows.common.terminal import print_note
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.fleet import Fleet
    from data_contracts.fleet.model import DerSpec

Format = Literal["epri", "regfm_a1", "tgov1"]
_FORMAT_OF_KIND = {"gfl": "epri", "gfm": "regfm_a1", "machine": "tgov1"}


def settings(
    der: Annotated[str, typer.Argument(metavar="DER", help="The DER's name.")],
    workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
    microgrid: Annotated[
        str | None, typer.Option(help="Needed if several have a DER of that name.")
    ] = None,
    file_format: Annotated[
        Format | None, typer.Option("--format", show_default="the one for the DER's kind")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", dir_okay=False, help="Write to this file, not the screen."),
    ] = None,
) -> None:
    """Write a DER's assessed settings as an EPRI settings file, or as REGFM_A1 or TGOV1."""
    from data_contracts.exports.dynamic_models import regfm_a1_text, tgov1_text
    from data_contracts.exports.epri import epri_text, ratings_of
    from flows.warehouse.archive.catalog import stored_fleet
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.drift.present_settings import read_knowledge

    with Workspace.existing(workspace).warehouse.read() as connection:
        microgrid, spec = _find(stored_fleet(connection), microgrid, der)
        knowledge = read_knowledge(connection, microgrid, der)
    chosen = _format_for(spec, file_format)
    if chosen == "epri":
        text = epri_text(spec, knowledge)
        if not ratings_of(spec).keys() >= {"NP_VA_MAX", "NP_AC_V_NOM"}:
            print_note(
                "note: OpenDER needs NP_VA_MAX and NP_AC_V_NOM. Fill them in, or give the DER "
                "base_power_mva and base_voltage_kv"
            )
    else:
        text = regfm_a1_text(knowledge) if chosen == "regfm_a1" else tgov1_text(knowledge)
    if not knowledge.present:
        print_note(f"note: no setting of {der} has been assessed yet")
    if output is None:
        typer.echo(text, nl=False)
        return
    try:
        output.write_text(text, encoding="utf-8")
    except OSError as error:
        raise UsageError(f"cannot write {output}: {error.strerror}") from None


def _find(fleet: "Fleet", microgrid: str | None, der: str) -> tuple[str, "DerSpec"]:
    from data_contracts.names import unknown_name

    sites = [one for one in fleet.microgrids if microgrid in (None, one.name)]
    if not sites:
        known = [one.name for one in fleet.microgrids]
        raise UsageError(unknown_name(str(microgrid), known, "microgrid"))
    found = [(one.name, spec) for one in sites for spec in one.ders if spec.name == der]
    if not found:
        known = sorted({spec.name for one in sites for spec in one.ders})
        raise UsageError(unknown_name(der, known, "DER"))
    if len(found) > 1:
        names = ", ".join(name for name, _ in found[:5])
        raise UsageError(f"{len(found)} microgrids have a {der} ({names}); give --microgrid")
    return found[0]


def _format_for(spec: "DerSpec", wanted: str | None) -> str:
    fitting = _FORMAT_OF_KIND.get(spec.kind)
    if fitting is None or (spec.kind == "gfl" and spec.measured_at != "terminal"):
        raise UsageError(
            f"no format holds the settings of {spec.name}: an EPRI file needs `kind: gfl` with "
            "`measured_at: terminal`, and has no label for a PLL. See `pcsindy export assessments`"
        )
    if wanted not in (None, fitting):
        raise UsageError(f"{spec.name} is a {spec.kind}, so its format is {fitting}, not {wanted}")
    return fitting


def register(app: typer.Typer) -> None:
    app.command()(settings)
