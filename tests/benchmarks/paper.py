"""Reproduces the paper's Table I and its prediction figure: `python -m tests.benchmarks.paper`.

Prints the tables of docs/paper.md and redraws docs/images/paper-prediction.png.
"""

from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from pcsindy_core import simulation as sim
from pcsindy_core.devices import device_for
from pcsindy_core.estimators.intuitive import fit_group
from pcsindy_core.estimators.stlsq import fit_stlsq
from pcsindy_core.metrics import correlation, norm_ratio
from pcsindy_core.prediction import persistence_hz, predict_hz

SEEDS = 20
NOISES = ("clean", "field", "limit")
RATE_HZ, WINDOW_S, VALIDATION_S = 120, 10, 3
FRAMES = RATE_HZ * WINDOW_S
QUIET_FRAMES = RATE_HZ // 2
START_NS = np.array([0])
FIGURE = Path(__file__).parents[2] / "docs" / "images" / "paper-prediction.png"

COLUMNS = ["θ̇1", "ω̇1", *(f"{name}{bus}" for bus in (2, 3, 4) for name in ("θ̇", "ω̇", "ω̈"))]
PAPER_CORRELATION = [1, 0.99, 1, 1, 1, 1, 1, 1, 1, 1, 1]
PAPER_NORM_RATIO = [1, 0.99, 0.97, 1, 0.95, 0.96, 1, 0.97, 0.92, 1, 0.94]
STYLES = {
    "measured": {"color": "#b8c0ca", "lw": 4},
    "persistence": {"color": "#52606d", "lw": 0.8},
    "intuitive": {"color": "#c2418f", "lw": 1.1, "ls": "--"},
    "pcsindy-stlsq": {"color": "#1665c1", "lw": 1.1},
}


class Trial:
    """One seed at one noise level: fitted on the first 10 s, predicting the 3 s of events."""

    def __init__(self, truth, noise, seed):
        self.ders = truth.microgrid.ders()
        self.devices = [device_for(der) for der in self.ders]
        self.signals = sim.measure(truth, RATE_HZ, noise, seed)

    def xi(self, device, **options):
        windows = self.signals[device.der.name].cut(START_NS, WINDOW_S)
        return fit_stlsq(device, windows, RATE_HZ, **options)

    def columns(self, measure, **options):
        """One of the paper's two measures, for the 11 columns of Ξ."""
        pairs = [(self.xi(d, **options)[0], d.xi(d.der.nameplate)) for d in self.devices]
        return np.concatenate([measure(*pair) for pair in pairs])

    def predictions(self):
        """For f1 and f2, each method's (one-step, free-run) frequency after the window."""
        usable = {der.name: np.array([True]) for der in self.ders}
        generic = fit_group(self.ders, self.signals, START_NS, WINDOW_S, VALIDATION_S, usable)
        intuitive = generic.predict_hz()
        curves = []
        for device in self.devices[:2]:
            whole = self.signals[device.der.name].cut(START_NS, WINDOW_S + VALIDATION_S)
            channels = {name: values[:, FRAMES - RATE_HZ :] for name, values in whole.items()}
            measured = channels["frequency"]
            with_lead = {
                "measured": (measured, measured),
                "persistence": persistence_hz(measured, RATE_HZ),
                "pcsindy-stlsq": predict_hz(device, self.xi(device), channels, RATE_HZ, RATE_HZ),
            }
            found = {name: np.array(pair)[:, 0, RATE_HZ:] for name, pair in with_lead.items()}
            curves.append({**found, "intuitive": np.array(intuitive[device.der.name])[:, 0]})
        return curves


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print(f"| {' | '.join(row)} |")
    print()


def print_table_one(trials):
    for title, measure, published in (
        ("ρ", correlation, PAPER_CORRELATION),
        ("Norm ratio", norm_ratio, PAPER_NORM_RATIO),
    ):
        rows = [["Paper", *(f"{value:.2f}" for value in published)]]
        for noise, found in trials.items():
            values = np.array([trial.columns(measure) for trial in found])
            rows.append([f"`{noise}`", *(f"{value:.3f}" for value in np.median(values, axis=0))])
            if measure is norm_ratio and noise != "clean":
                rows.append(["… standard deviation", *(f"{v:.3f}" for v in values.std(axis=0))])
        print_table([title, *COLUMNS], rows)


def print_whole_library(trials):
    rows = []
    for noise, found in trials.items():
        values = [t.columns(norm_ratio, threshold=0.1, whole_library=True) for t in found]
        rows.append([f"`{noise}`", *(f"{value:.3f}" for value in np.median(values, axis=0))])
    print_table(["Norm ratio, all terms offered", *COLUMNS], rows)


def rmse_mhz(predicted_hz, measured_hz):
    """Infinite once the prediction has left by 10 Hz, which `pcsindy run` records as diverged."""
    error_hz = predicted_hz - measured_hz
    return 1e3 * np.sqrt(np.mean(error_hz**2)) if np.abs(error_hz).max() < 10 else np.inf


def print_prediction_errors(trials):
    spans = ((0, slice(QUIET_FRAMES)), (0, slice(QUIET_FRAMES, None)), (1, slice(None)))
    rows = []
    for noise, found in trials.items():
        errors = defaultdict(list)
        for curves in (trial.predictions() for trial in found):
            for method in ("pcsindy-stlsq", "intuitive", "persistence"):
                errors[method].append(
                    [
                        rmse_mhz(der[method][kind, span], der["measured"][kind, span])
                        for kind, span in spans
                        for der in curves
                    ]
                )
        for method, values in errors.items():
            rows.append([f"`{noise}`", f"`{method}`", *map(summarise, np.transpose(values))])
    spans = ("one step, quiet", "one step, events", "free run")
    print_table(["Noise", "Method", *(f"{f}, {s}" for s in spans for f in ("f1", "f2"))], rows)


def summarise(errors_mhz):
    diverged, median = np.isinf(errors_mhz).sum(), np.median(errors_mhz)
    text = f"{median:.{1 if median < 100 else 0}f}" if np.isfinite(median) else "–"
    return f"{text} ({diverged} diverged)" if diverged else text


def draw(curves):
    figure = Figure((11, 8), layout="constrained")
    axes = figure.subplots(3, 2, sharex=True, sharey="row")
    time_s = WINDOW_S + np.arange(RATE_HZ * VALIDATION_S) / RATE_HZ
    for column, title, der in zip(
        axes.T, ("f1, grid-forming", "f2, grid-following"), curves, strict=True
    ):
        column[0].set_title(title, pad=18)
        column[2].set(xlabel="Time (s)", xlim=(10, 13))
        for method, style in STYLES.items():
            one_step, free_run = np.clip(der[method], 0, 120)
            if method != "measured":
                error_hz = np.abs(one_step - der["measured"][0])
                column[1].semilogy(time_s, error_hz, label=method, **style)
            if method != "persistence":
                column[0].plot(time_s, one_step, label=method, **style)
                column[2].plot(time_s, free_run, label=method, **style)
        for event, name in zip(
            sim.PAPER_EVENTS, ("load", "PV", "grid on", "grid off", "line 1–4"), strict=True
        ):
            column[0].text(
                event.at_s,
                1.01,
                name,
                ha="center",
                va="bottom",
                size=8,
                transform=column[0].get_xaxis_transform(),
            )
            for panel in column:
                panel.axvline(event.at_s, color="#e4e7eb", zorder=0)
    axes[0, 0].set(ylabel="One step ahead (Hz)", ylim=(57.5, 61))
    axes[1, 0].set(ylabel="One-step error (Hz)", ylim=(1e-4, 10))
    axes[2, 0].set(ylabel="Free run (Hz)", ylim=(57.5, 61))
    lines = {line.get_label(): line for line in (*axes[0, 0].lines, *axes[1, 0].lines)}
    figure.legend(handles=[lines[name] for name in STYLES], loc="outside lower center", ncols=4)
    figure.savefig(FIGURE, dpi=100)


def main():
    trials = {noise: [] for noise in NOISES}
    for seed in range(SEEDS):
        duration_s = WINDOW_S + VALIDATION_S
        truth = sim.simulate(sim.paper_microgrid(), duration_s, events=sim.PAPER_EVENTS, seed=seed)
        for noise in NOISES:
            trials[noise].append(Trial(truth, noise, seed))
    print_table_one(trials)
    print_whole_library(trials)
    print_prediction_errors(trials)
    draw(trials["field"][0].predictions())


if __name__ == "__main__":
    main()
