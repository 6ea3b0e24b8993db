"""Whatever its names, order and units, a file is drafted into the right channels."""

from pathlib import Path

import numpy as np
import pytest

from data_contracts.archive.finding import find_files, list_files
from data_contracts.archive.reading import read_measurements
from data_contracts.drafting.fleet_text import fleet_text, warnings_of
from data_contracts.drafting.microgrid import draft_microgrid
from data_contracts.fleet import load_fleet
from data_contracts.physics.power import with_power
from pcsindy_core.errors import UsageError
from tests.support.strangers_files import polar, recording, table, three_phases, wander

R = recording()
TURN, LINE = 2 * np.pi, np.sqrt(3) * np.exp(1j * np.pi / 6)
KW, OTHER = 1e3 * R.p, wander(7, 1000)
NOISE_KW = np.random.default_rng(5).uniform(-3, 3, 1000)
F = {"Frequency": R.f}
VI = polar("V_mag [V]", "V_ang", R.v) | polar("I_mag [A]", "I_ang", R.i)


def phases(tags, size="{q}{{}} Magnitude", angle="{q}{{}} Angle", unit="deg", letters="VI"):
    columns = {}
    for q, phasor in zip(letters, (R.v, R.i), strict=True):
        columns |= three_phases(size.format(q=q), angle.format(q=q), tags, phasor, unit)
    return columns


def parts(real, imaginary, phasor):
    return {real: phasor.real, imaginary: phasor.imag}


LAYOUTS = {
    "rad/s, absolute": {"omega": TURN * R.f, "P": KW},
    "rad/s named Hz": {"f (Hz)": TURN * R.f, "P (kW)": KW},
    "pu": {"speed": R.f / 50, "Pe": R.p},
    "mHz deviation": {"Δf [mHz]": 1e3 * R.df, "P [MW]": R.p},
    "unit by the angle": {"omega": TURN * R.df, "theta": np.unwrap(np.angle(R.v)), "p": R.p},
    "omega in Hz": {"omega": R.df, "delta": np.angle(R.v, deg=True), "p": R.p},
    "unit by ROCOF": {"dw": TURN * R.df, "ROCOF (Hz/s)": 50 * np.gradient(R.df), "P": R.p},
    "percent": {"Frequency (%)": 2 * R.f, "P [%]": 100 * R.p},
    "rpm": {"Speed (rpm)": 30 * R.f, "P": KW},
    "run together": {"Pload": 2 * KW + 50, "battpower": KW, "Freq": R.f},
    "a letter that is no phase": F | {"Pb": R.p},
    "German": {"Netzfrequenz": R.f, "Wirkleistung": KW, "Blindleistung": 1e3 * R.q},
    "units only": {"Częstotliwość [Hz]": R.f, "Moc [kW]": KW},
    "mute names": {"ch1": OTHER, "ch2": R.f, "ch3": KW, "ch4": 30 * R.f},
    "watts named MW": F | {"BAY_MW": 1e6 * R.p},
    "watts declared kW": F | {"P [kW]": 1e6 * R.p} | VI,
    "watts declared MW": F | {"P (MW)": 1e6 * R.p},
    "counted inward": F | {"Battery kW": -KW, "Battery kvar": -1e3 * R.q},
    "load first": {"Load P": 2 * KW + 20 * OTHER, "BESS P": KW, "PV P": 300 + 9 * OTHER} | F,
    "load in step": {"P_load": 2 * KW + 50, "P_inv": KW} | F,
    "grid in step": {"Grid Power": 300 - KW, "Power": KW} | F,
    "numbered powers": {"P1": 2 * KW + 30 * OTHER, "P2": -KW, "P3": 400 + 9 * OTHER} | F,
    "misleading names": {"Inverter P": 500 + 30 * OTHER, "Feeder P": KW} | F,
    "P in two units": F | {"P_kW": 0.3 * KW, "P_pu": R.p},
    "power by phase": F | {f"P{tag} (kW)": KW / 3 for tag in "abc"},
    "phases and total": F | {f"P L{n}": KW / 3 for n in "123"} | {"P total": KW},
    "DF beside F": {"DF": 50 * np.gradient(R.df), "F": R.f, "P": KW},
    "real and imaginary": F | parts("V_re", "V_im", R.v) | parts("I_re", "I_im", R.i),
    "Re() and Im()": parts("Re(U)", "Im(U)", R.v) | parts("Re(I)", "Im(I)", R.i),
    "x and y": F | parts("Vx", "Vy", R.v) | parts("Ix", "Iy", R.i),
    "real power too": F | {"Real Power": KW} | parts("Voltage Real", "Voltage Imag", R.v),
    "rectangular phases": {
        name: values
        for q, phasor in (("V", R.v), ("I", R.i))
        for n, tag in enumerate("ABC")
        for name, values in parts(
            f"{q}{tag}_Real", f"{q}{tag}_Imag", phasor * np.exp(-1j * TURN * n / 3)
        ).items()
    },
    **{tags: F | phases(tags) for tags in ("RST", "UVW", "RYB", "XYZ", "GHJ", "ACB", "123")},
    "L1 to L3, radians": phases(["L1", "L2", "L3"], "{q}_{{}}_mag", "{q}_{{}}_phi", "rad", "UI"),
    "colours": F
    | phases(
        ["Red", "Yellow", "Blue"], "{{}} {q}", "{{}} {q} Angle", letters=["Voltage", "Current"]
    ),
    "neutral": F
    | phases("RYB")
    | polar("VN Magnitude", "VN Angle", 0.004 * R.v)
    | polar("IN Magnitude", "IN Angle", 0.004 * R.i),
    "neutral as a fourth": F
    | phases("123")
    | polar("V4 Magnitude", "V4 Angle", 0.004 * R.v)
    | polar("I4 Magnitude", "I4 Angle", 0.004 * R.i),
    "sequences": F
    | {
        name: values
        for q, phasor in (("V", R.v), ("I", R.i))
        for n, share in enumerate((0.003, 1, 0.006))
        for name, values in polar(f"{q}{n}_mag", f"{q}{n}_ang", share * phasor).items()
    },
    "line volts": three_phases("V{}_M", "V{}_A", ["AB", "BC", "CA"], LINE * R.v)
    | three_phases("I{}_M", "I{}_A", "ABC", R.i),
    "current inward": F | polar("VP_M", "VP_A", R.v) | polar("IP_M", "IP_A", -R.i),
    "kV, kA and MW": F
    | polar("Vm", "Va", R.v / 1e3, "rad")
    | polar("Im", "Ia", R.i / 1e3, "rad")
    | {"P [MW]": R.p, "Q [Mvar]": -R.q},
    "pu phasors": polar("vm", "va", R.v / 230.94) | polar("im", "ia", R.i / 1443.4) | {"P_kW": KW},
    "degrees named rad": F | {"P": KW} | polar("V [V]", "V angle [rad]", R.v),
    "two currents": F
    | polar("V_mag", "V_ang", R.v)
    | polar("Bay1 I_mag", "Bay1 I_ang", R.i * (1 + 0.1 * OTHER))
    | polar("Bay2 I_mag", "Bay2 I_ang", R.i),
}
QUESTIONS = {
    "omega": ({"omega": TURN * R.df, "P": KW}, "Which unit is 'omega'", "rad/s"),
    "df": ({"df": R.df, "P": KW}, "Which unit is 'df'", "Hz"),
    "angle": ({"theta": np.unwrap(np.angle(R.v)), "P": KW}, "Which unit is 'theta'", "rad"),
    "twins": (F | {"East P": 0.9 * KW + 70, "West P": KW}, "own power", "West P"),
    "noisy twin": (F | {"East P": 1.4 * KW, "West P": KW + NOISE_KW}, "own power", "West P"),
    "mute twins": (F | {"ch1": 0.9 * KW + 70, "ch2": KW}, "own power", "ch2"),
    "only a load": (F | {"Load P": KW}, "named as a load", "Load P"),
}


def drafted(folder, columns, ask=lambda question: None, seed=None):
    names = list(columns)
    if seed is not None:
        np.random.default_rng(seed).shuffle(names)
    table(columns)[names].to_csv(folder / "data.csv", float_format="%.9g")
    draft = draft_microgrid(find_files("data.csv", folder), ask, None)
    Path(folder, "fleet.yaml").write_text(fleet_text([draft], folder), encoding="utf-8")
    return draft


def assert_reads_right(folder):
    fleet = load_fleet(folder / "fleet.yaml")
    [microgrid] = fleet.microgrids
    [block] = read_measurements(list_files(fleet, microgrid)[0], microgrid)
    found = with_power(dict(block.channels))
    assert microgrid.ders[0].kind == "gfm"
    assert found.keys() & {"frequency", "angle", "voltage_angle"}
    truth = {"active_power": R.p, "reactive_power": R.q, "frequency": R.f, "voltage_magnitude": 1}
    for name in {"active_power"} | (found.keys() & truth.keys()):
        np.testing.assert_allclose(found[name], truth[name], atol=4e-3, err_msg=name)
    for name in found.keys() & {"angle", "voltage_angle"}:
        slope_hz = 50 * np.gradient(np.unwrap(found[name])) / TURN
        np.testing.assert_allclose(slope_hz[1:-1], R.df[1:-1], atol=3e-3)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_layout_needs_no_edit(tmp_path, layout):
    drafted(tmp_path, LAYOUTS[layout], seed=len(layout))
    assert_reads_right(tmp_path)


@pytest.mark.parametrize("case", QUESTIONS)
def test_what_physics_cannot_settle_is_one_question(tmp_path, case):
    columns, words, answer = QUESTIONS[case]
    asked = []
    drafted(tmp_path, columns, lambda question: asked.append(question.text) or answer)
    assert len(asked) == 1
    assert words in asked[0]
    assert_reads_right(tmp_path)


@pytest.mark.parametrize("case", QUESTIONS)
def test_an_unanswered_question_is_refused_by_its_line_until_it_is_filled_in(tmp_path, case):
    columns, words, answer = QUESTIONS[case]
    drafted(tmp_path, columns)
    text = (tmp_path / "fleet.yaml").read_text(encoding="utf-8")
    [number] = [n for n, line in enumerate(text.split("\n"), 1) if "<open>" in line]
    with pytest.raises(UsageError, match=rf"line {number} \(\w+\) is still open.*{words}"):
        load_fleet(tmp_path / "fleet.yaml")
    (tmp_path / "fleet.yaml").write_text(text.replace("<open>", answer), encoding="utf-8")
    assert_reads_right(tmp_path)


@pytest.mark.parametrize("layout", [name for name in LAYOUTS if name.startswith("watts")])
def test_watts_under_another_name_are_pointed_out(tmp_path, layout):
    [warning] = warnings_of(drafted(tmp_path, LAYOUTS[layout]))
    assert "look like watts" in warning


def test_a_power_in_both_pu_and_watts_gives_the_rating(tmp_path):
    [der] = drafted(tmp_path, F | VI | {"P [pu]": R.p / 1.25}).ders
    assert der.settings["base_power_mva"].value == 1.25
    assert der.settings["base_power_mva"].grounds.confirmed


def test_a_rating_that_few_units_have_is_pointed_out(tmp_path):
    [warning] = warnings_of(drafted(tmp_path, F | {"P (kW)": 1e6 * R.p}))
    assert "1000 MVA" in warning
    assert "look like watts" in warning


def test_the_rating_stays_open_with_the_power_if_it_depends_on_the_answer(tmp_path):
    columns = F | {"East P": 3 * KW, "West P": KW}
    drafted(tmp_path, columns)
    with pytest.raises(UsageError, match=r"base_power_mva.*2 for 'East P', 1 for 'West P'"):
        load_fleet(tmp_path / "fleet.yaml")
    drafted(tmp_path, columns, lambda question: "West P")
    assert_reads_right(tmp_path)
