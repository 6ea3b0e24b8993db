"""`pcsindy simulate`: an archive with known answers."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from flows.common.terminal import print_line, stderr
from pcsindy_core.errors import UsageError

Case = Literal["paper", "island", "diesel", "grid", "random", "grid-support", "scada"]
_DURATIONS_S = {"paper": 13, "scada": 2400}


def simulate(
    directory: Annotated[Path, typer.Argument(help="A new or empty folder for the archive.")],
    case: Annotated[
        Case,
        typer.Option(help="The paper's microgrid, or a site seen by terminal PMUs or by SCADA."),
    ] = "paper",
    duration_s: Annotated[
        int | None,
        typer.Option(
            "--duration", min=1, help="Seconds.", show_default="13; 600 for a site; 2400 for scada"
        ),
    ] = None,
    microgrids: Annotated[int, typer.Option(min=1, max=10_000, help="How many microgrids.")] = 1,
    rate_hz: Annotated[
        int | None,
        typer.Option(
            "--rate", min=10, max=1200, help="Frames/s.", show_default="120, or 30 for a site"
        ),
    ] = None,
    nominal_hz: Annotated[
        Literal["50", "60"], typer.Option("--nominal-frequency", help="In Hz.")
    ] = "60",
    noise: Annotated[
        Literal["clean", "field", "limit"], typer.Option(help="The noise profile.")
    ] = "field",
    terminal_pmu: Annotated[
        Literal["P", "M"] | None,
        typer.Option(help="Record a PMU of this class at each terminal, not the controller."),
    ] = None,
    retune: Annotated[
        list[str] | None,
        typer.Option(metavar="SECONDS:DER:SETTING:FACTOR", help="Multiply a setting at a time."),
    ] = None,
    ders: Annotated[
        int | None,
        typer.Option(
            min=1,
            max=200,
            help="paper: DERs in each; every fourth is grid-forming.",
            show_default="4",
        ),
    ] = None,
    probing: Annotated[bool, typer.Option(help="paper: probe setpoints within ±0.01 pu.")] = True,
    events: Annotated[
        bool, typer.Option(help="paper: the five events, from 10.5 s (needs 4 DERs or more).")
    ] = True,
    pll_noise_pu: Annotated[
        float | None,
        typer.Option("--pll-noise", min=0, max=0.05, help="paper: noise entering each PLL, in pu."),
    ] = None,
    restoration_s: Annotated[
        float | None,
        typer.Option(
            "--restoration",
            min=0,
            help="island, diesel: seconds; 0 for none.",
            show_default="8, and none for a diesel",
        ),
    ] = None,
    restoration_step_s: Annotated[
        float | None,
        typer.Option("--restoration-step", min=0.1, help="island, diesel: seconds between steps."),
    ] = None,
    law: Annotated[str | None, typer.Option(help="random: the unit's frequency law.")] = None,
    genset: Annotated[
        Literal["diesel", "gas_turbine", "hydro"] | None,
        typer.Option(help="scada: the genset beside the battery.", show_default="diesel"),
    ] = None,
    poll_s: Annotated[
        int | None,
        typer.Option(
            "--poll", min=1, max=60, help="scada: seconds between rows.", show_default="1"
        ),
    ] = None,
    file_format: Annotated[
        Literal["csv", "parquet"], typer.Option("--format", help="The files' format.")
    ] = "parquet",
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same archive.")] = 0,
) -> None:
    """Simulate microgrids, and write their archive, fleet file and true parameters."""
    if directory.exists() and (not directory.is_dir() or any(directory.iterdir())):
        raise UsageError(f"{directory} is not an empty folder; name a new one")
    if case == "scada" and rate_hz:
        raise UsageError("--case scada takes --poll in place of --rate")

    from rich.progress import Progress

    from flows.cli.simulated_archive import TRUTH_FILE, RecordingPlan, write_archive
    from flows.cli.simulated_cases import CaseOptions
    from pcsindy_core.simulation import Excitation

    is_paper = case == "paper"
    excitation = Excitation(0.01 if probing else 0, pll_noise_std_pu=pll_noise_pu or 0)
    plan = RecordingPlan(
        duration_s=duration_s or _DURATIONS_S.get(case, 600),
        rate_hz=rate_hz or (120 if is_paper else 30),
        noise=noise,
        seed=seed,
        excitation=excitation,
        measured_at="terminal" if terminal_pmu else "controller",
        pmu_class=terminal_pmu or "P",
        file_format=file_format,
    )
    options = CaseOptions(
        case,
        float(nominal_hz),
        retune or (),
        events,
        ders,
        restoration_s,
        restoration_step_s,
        law,
        genset,
        poll_s,
    )
    scenarios = options.scenarios(microgrids, plan)
    with Progress(console=stderr, transient=True, disable=not stderr.is_terminal) as progress:
        task = progress.add_task("Simulating", total=microgrids)
        fleet = write_archive(directory, scenarios, plan, on_written=lambda: progress.advance(task))
    print_line(f"Fleet file:      {fleet}")
    print_line(f"True parameters: {directory / TRUTH_FILE}")


def register(app: typer.Typer) -> None:
    app.command()(simulate)
