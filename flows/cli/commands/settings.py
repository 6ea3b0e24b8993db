"""`pcsindy settings`: one DER's assessed settings, for other tools."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from flows.cli import options
from flows.common.terminal import print_note
from pcsindy_core.errors import UsageError

if TYPE_CHECKING:
    from data_contracts.fleet import Fleet, Microgrid
    from data_contracts.fleet.model import DerSpec
    from pcsindy_core.signals import Der

Format = Literal["epri", "regfm_a1", "tgov1", "dyr"]
# The highest that PSS/E takes.
_LAST_BUS = 999_997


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
    bus: Annotated[int, typer.Option(min=1, max=_LAST_BUS, help="The bus of a dyr record.")] = 1,
    machine_id: Annotated[str, typer.Option(help="The machine's id in a dyr record.")] = "1",
) -> None:
    """Write a DER's assessed settings as an EPRI file, REGFM_A1, TGOV1 or PSS/E records."""
    from data_contracts.exports.dynamic_models import regfm_a1_text, tgov1_text
    from data_contracts.exports.dyr import dyr_text
    from data_contracts.exports.epri import epri_text, ratings_of
    from flows.warehouse.archive.catalog import stored_fleet
    from flows.warehouse.database.workspace import Workspace
    from flows.warehouse.drift.present_settings import read_knowledge
    from flows.warehouse.island.laws import read_findings

    if not re.fullmatch("[0-9A-Za-z]{1,2}", machine_id):
        raise UsageError(f"--machine-id takes one or two letters or digits, not {machine_id!r}")
    with Workspace.existing(workspace).warehouse.read() as connection:
        site, spec = _find(stored_fleet(connection), microgrid, der)
        unit = site.core_der(spec)
        chosen = _format_for(unit, file_format)
        knowledge = read_knowledge(connection, site.name, der)
        findings = read_findings(connection, site.name, unit) if chosen == "dyr" else None
    if findings:
        text = dyr_text(unit, findings, spec.base_power_mva, bus, machine_id)
    elif chosen == "epri":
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


def _find(fleet: "Fleet", microgrid: str | None, der: str) -> tuple["Microgrid", "DerSpec"]:
    """The DER as it is declared after its last change."""
    from data_contracts.fleet.register import END_NS
    from data_contracts.names import unknown_name

    sites = [one for one in fleet.microgrids if microgrid in (None, one.name)]
    if not sites:
        known = [one.name for one in fleet.microgrids]
        raise UsageError(unknown_name(str(microgrid), known, "microgrid"))
    found = [(one, spec.at(END_NS)) for one in sites for spec in one.ders if spec.name == der]
    if not found:
        known = sorted({spec.name for one in sites for spec in one.ders})
        raise UsageError(unknown_name(der, known, "DER"))
    if len(found) > 1:
        names = ", ".join(one.name for one, _ in found[:5])
        raise UsageError(f"{len(found)} microgrids have a {der} ({names}); give --microgrid")
    return found[0]


def _format_for(der: "Der", wanted: str | None) -> str:
    """The first that suits the unit, unless another that does is wanted."""
    from pcsindy_core.devices import device_for

    device = device_for(der)
    if device.follows_grid and der.measured_at != "terminal":
        raise UsageError(
            f"no format holds the settings of {der.name}: an EPRI file needs `measured_at: "
            "terminal`, and has no label for a PLL. See `pcsindy export assessments`"
        )
    suits = {
        "epri": device.follows_grid,
        "regfm_a1": not (device.follows_grid or device.has_rotor),
        "tgov1": device.has_rotor,
        "dyr": device.has_rotor,
    }
    fitting = [name for name, does_suit in suits.items() if does_suit]
    if wanted not in (None, *fitting):
        names = " or ".join(fitting)
        raise UsageError(f"{der.name} is a {der.kind}, so its format is {names}, not {wanted}")
    return wanted or fitting[0]


def register(app: typer.Typer) -> None:
    app.command()(settings)
