"""`pcsindy probe`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from flows.common.terminal import print_note
from pcsindy_core.errors import UsageError

_PERIOD_S = 10


def probe(
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A new CSV file to write.", show_default="print it"),
    ] = None,
    duration_s: Annotated[
        int, typer.Option("--duration", min=1, max=3600, help="Seconds; it repeats every 10.")
    ] = 60,
    rate_hz: Annotated[
        int, typer.Option("--rate", min=10, max=1000, help="Setpoint updates a second.")
    ] = 120,
    peak_pu: Annotated[float, typer.Option("--peak", help="In pu, at most 0.01.")] = 0.01,
    seed: Annotated[int, typer.Option(min=0, help="Give each converter its own.")] = 0,
) -> None:
    """Write a multisine for an operator to add to a grid-forming converter's power setpoint."""
    from pcsindy_core.probing import multisine

    if output is not None and output.exists():
        raise UsageError(f"{output} exists already; remove it, or give another --output")
    period = multisine(_PERIOD_S, rate_hz, peak_pu, seed)
    text = "time_s,power_setpoint_offset_pu\n" + "".join(
        f"{frame / rate_hz:.6f},{period[frame % len(period)]:.8f}\n"
        for frame in range(duration_s * rate_hz)
    )
    if output is None:
        sys.stdout.write(text)
        return
    output.write_text(text, encoding="utf-8")
    print_note(
        f"Wrote {output}: peak {peak_pu:g} pu, RMS {period.std():.2g} pu. While it plays, log the "
        "setpoint at the PMU's rate, and map it as power_setpoint."
    )


def register(app: typer.Typer) -> None:
    app.command()(probe)
