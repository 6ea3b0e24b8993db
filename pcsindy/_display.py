"""How a model looks in a notebook."""

from collections.abc import Sequence
from html import escape
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from pcsindy_core.quantities import INTERVAL_HEADING, with_interval
from pcsindy_core.signals import FloatArray

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEFT, _RIGHT = 'style="text-align: left"', 'style="text-align: right"'


def as_html(heading: str, settings: pd.DataFrame, words: str, equations: str, reason: str) -> str:
    """It sets no colours, so that it suits light and dark notebooks."""
    rows = [
        f"<tr><td {_LEFT}>{escape(row.title)}</td>"
        f"<td {_RIGHT}>{with_interval(row.value, row.std_error)}</td>"
        f"<td {_LEFT}>{escape(row.unit)}</td><td {_LEFT}><code>{escape(row.Index)}</code></td></tr>"
        for row in settings.itertuples()
    ]
    parts = [
        f"<p><strong>{escape(heading)}</strong> {escape(words)}</p>",
        f"<table><thead><tr><th {_LEFT}>Setting</th><th {_RIGHT}>Value {INTERVAL_HEADING}</th>"
        f"<th {_LEFT}>Unit</th><th {_LEFT}>Key</th></tr></thead>"
        f"<tbody>{''.join(rows)}</tbody></table>",
        equations and f"<pre>{escape(equations)}</pre>",
        reason and f"<p><small>{escape(reason[0].upper() + reason[1:])}</small></p>",
    ]
    return f"<div>{''.join(parts)}</div>"


def plot_fit(
    title: str,
    time_s: FloatArray,
    measured_hz: FloatArray | None,
    predicted_hz: FloatArray,
    axes: "Sequence[Axes] | None",
) -> "Sequence[Axes]":
    """The predicted frequency over the measured one, and below it their difference."""
    axes = _new_axes([3] if measured_hz is None else [3, 1]) if axes is None else axes
    top = axes[0]
    if measured_hz is not None:
        top.plot(time_s, measured_hz, color="0.65", linewidth=1, label="Measured")
    top.plot(time_s, predicted_hz, color="C0", linewidth=1, label="Model, in a free run")
    top.set(ylabel="Frequency (Hz)")
    top.set_title(title, loc="left")
    top.ticklabel_format(axis="y", useOffset=False)
    top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, borderaxespad=0)
    if measured_hz is not None and len(axes) > 1:
        error_mhz = 1000 * (measured_hz - predicted_hz)
        axes[1].plot(time_s, error_mhz, color="0.4", linewidth=0.7)
        axes[1].set(ylabel="Error (mHz)")
        rms_mhz, moves_mhz = np.sqrt(np.nanmean(error_mhz**2)), 1000 * np.nanstd(measured_hz)
        summary = f"RMS error {rms_mhz:.3g} mHz; the frequency varies by {moves_mhz:.3g} mHz"
        axes[1].set_title(summary, loc="left", fontsize="medium")
    axes[-1].set(xlabel="Time (s)")
    for one in axes:
        one.margins(x=0)
        one.grid(alpha=0.3)
    return axes


def _new_axes(heights: list[int]) -> "Sequence[Axes]":
    from matplotlib import pyplot

    figure = pyplot.figure(figsize=(9, 1 + sum(heights)), layout="constrained")
    figure.subplots(len(heights), sharex=True, height_ratios=heights)
    return figure.axes
