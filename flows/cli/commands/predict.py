"""`pcsindy predict`: an island's frequency after a step of load or the loss of a unit."""

from collections import defaultdict
from pathlib import Path
from typing import Annotated, Any

import typer

from flows.cli import options
from flows.common.terminal import print_json, print_line, print_table
from pcsindy_core.errors import UsageError

_UNIT_COLUMNS = {
    "before_mw": "Before, MW",
    "headroom_mw": "Headroom, MW",
    "peak_mw": "Peak change, MW",
    "settled_mw": "Settled change, MW",
    "ramp_mw_per_s": "Ramp, MW/s",
}


def _repeatable(flag: str, metavar: str, text: str) -> Any:
    return typer.Option(flag, metavar=metavar, help=f"{text} May be repeated.")


def predict(
    microgrid: Annotated[str, typer.Argument(metavar="MICROGRID", help="The microgrid's name.")],
    load_step_mw: Annotated[
        float | None, typer.Option(metavar="MW", help="A step of load. Negative for less load.")
    ] = None,
    trip: Annotated[str | None, typer.Option(metavar="DER", help="The unit that is lost.")] = None,
    workspace: options.WorkspaceOption = options.DEFAULT_WORKSPACE,
    online: Annotated[list[str] | None, _repeatable("--online", "DER", "Start this unit.")] = None,
    offline: Annotated[list[str] | None, _repeatable("--offline", "DER", "Stop this unit.")] = None,
    headroom: Annotated[
        list[str] | None,
        _repeatable("--headroom-mw", "DER=MW", "How much of the step a unit can take."),
    ] = None,
    changes: Annotated[
        list[str] | None,
        _repeatable("--set", "DER.KEY=VALUE", "Try a droop_percent, inertia_s or deadband_hz."),
    ] = None,
    all_measured: Annotated[
        bool, typer.Option("--all-measured", help="Take the listed units for all that there are.")
    ] = False,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object.")] = False,
) -> None:
    """Predict an island's frequency after a step of load or a trip, from its units' laws."""
    from flows.cli.predicting import predict_in_workspace

    if (load_step_mw is None) == (trip is None):
        raise UsageError("give either --load-step-mw or --trip")
    settings: dict[str, dict[str, float]] = defaultdict(dict)
    for target, value in _numbers(changes, "--set", "diesel.droop_percent=3").items():
        der, dot, key = target.rpartition(".")
        if not dot:
            raise UsageError(f"--set {target}=… names no DER; write it as DER.{target}=…")
        settings[der][key] = value
    row = predict_in_workspace(
        Path(workspace),
        microgrid,
        load_step_mw,
        trip,
        online or (),
        offline or (),
        _numbers(headroom, "--headroom-mw", "diesel=0.2"),
        settings,
        all_measured,
    )
    (print_json if as_json else _show)(row)


def _numbers(texts: list[str] | None, flag: str, example: str) -> dict[str, float]:
    numbers = {}
    for text in texts or ():
        name, _, value = text.rpartition("=")
        try:
            numbers[name] = float(value if name else "")
        except ValueError:
            raise UsageError(f"{flag} takes the form {example}, not {text!r}") from None
    return numbers


def _show(row: dict[str, Any]) -> None:
    step_mw, trip = row["step_mw"], row["trip"]
    event = f"the loss of {trip}" if trip else f"a step of {step_mw:+g} MW"
    when = f", as it ran at {row['time']:%Y-%m-%d %H:%M:%S} UTC" if row["time"] else ""
    print_line(f"{row['microgrid']}{when}, after {event}", "bold")
    if row["withheld"]:
        print_line(f"No frequency is predicted ({row['reason_code']}): {row['reason']}")
        return

    def with_interval(title: str, key: str, unit: str) -> tuple[str, str, str]:
        low, high = row[f"{key}_low"], row[f"{key}_high"]
        return title, f"{row[key]:.3f} {unit}", f"{low:.3f} to {high:.3f}"

    after = f", after {row['extreme_s']:.1f} s" if row["extreme_s"] else ""
    results = [
        ("Extra load on the units", f"{step_mw:+.3f} MW", ""),
        ("Before", f"{row['before_hz']:.3f} Hz", ""),
        with_interval(f"{'Lowest' if step_mw > 0 else 'Highest'}{after}", "extreme_hz", "Hz"),
        with_interval("Settled", "settled_hz", "Hz"),
        with_interval(f"ROCOF over {row['rocof_window_s']:g} s", "rocof", "Hz/s"),
    ]
    if row["load_shedding_hz"] and step_mw > 0:
        results.append(("Load is shed at", f"{row['load_shedding_hz']:.3f} Hz", ""))
    print_table(["", "Value", "95% interval"], results)
    units = (
        [
            one["der"],
            f"{one['share']:.0%}",
            *(f"{one[key]:.3f}" for key in _UNIT_COLUMNS),
            "at its limit" * one["at_limit"],
        ]
        for one in row["units"]
    )
    print_table(["DER", "Share", *_UNIT_COLUMNS.values(), ""], units)
    if row["offline"]:
        print_line(f"Offline: {', '.join(row['offline'])}.")
    for caveat in row["caveats"]:
        print_line(caveat)


def register(app: typer.Typer) -> None:
    app.command()(predict)
