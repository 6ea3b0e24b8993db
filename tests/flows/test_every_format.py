"""One simulated recording gives the same parameters however it was saved, and wherever."""

import gzip
import zipfile

import numpy as np
import pandas as pd
import pytest

from flows.runtime.supervisor import LOOPBACK
from pcsindy_core import simulation as sim
from tests.support import archive_frames as frames
from tests.support.archives import CHANNELS, as_text, frame_times, read_fleet, write_fleet
from tests.support.commands import answer, estimates, invoke
from tests.support.estimation import CUTOFF, DROOP, UNPROBED, truth_of
from tests.support.runs import editing

RATE_HZ = 60
GFM = sim.measure(truth_of(1, UNPROBED), RATE_HZ)["gfm1"].channels
TABLE = pd.DataFrame(
    {
        "Freq": GFM["frequency"],
        "Angle": np.degrees(GFM["angle"]),
        "Power": 2000 * GFM["active_power"],
    },
    pd.to_datetime(frame_times(10 * RATE_HZ, RATE_HZ)),
)
CONFIGURATION = frames.configuration_frame([frames.Pmu()], RATE_HZ)
FRAMES = frames.data_frames(TABLE, frames.Pmu())
FRAME_COLUMNS = {"Freq": "PMU.frequency", "Angle": "PMU.V.angle", "Power": "PMU.P"}


def write_long(folder):
    rows = TABLE.assign(Timestamp=TABLE.index.asi8 // 100 + 621_355_968_000_000_000)
    rows = rows.melt("Timestamp", var_name="Measurement Key", value_name="Value")
    rows.sort_values("Timestamp").to_csv(folder / "long.csv", index=False)


def write_jsis(folder):
    header = "Time,Freq,Angle,Power\nType,F,VPA,P\nSecond,Hz,DEG,kW\nTime,Bus,Bus,Line\n"
    text = header + as_text(TABLE, np.arange(len(TABLE)) / RATE_HZ, header=False)
    (folder / "site_20260125_140000.csv").write_text(text)


def write_channels(folder):
    for name in TABLE:
        text = as_text(TABLE[[name]], TABLE.index.asi8, header=False)
        (folder / f"site_{name}.csv.gz").write_bytes(gzip.compress(text.encode()))


def write_zip(folder):
    with zipfile.ZipFile(folder / "both.zip", "w") as archive:
        archive.writestr("a.csv", as_text(TABLE[:250]))
        archive.writestr("b.csv", as_text(TABLE[240:]))


def write_comtrade(kind):
    def write(folder):
        configuration, data = frames.comtrade(TABLE, kind, RATE_HZ)
        (folder / "record.cfg").write_text(configuration)
        (folder / "record.dat").write_bytes(data)

    return write


def write_bytes(content):
    return lambda folder: (folder / "data").write_bytes(content)


WRITERS = {
    "european csv": write_bytes(
        as_text(TABLE, "%d.%m.%Y %H:%M:%S,%f", sep=";", decimal=",").encode("utf-16")
    ),
    "long csv": write_long,
    "jsis": write_jsis,
    "a file per channel": write_channels,
    "zip": write_zip,
    "parquet": lambda folder: TABLE.to_parquet(folder / "data.parquet"),
    "xlsx": lambda folder: TABLE.rename_axis("Time").to_excel(folder / "data.xlsx"),
    **{f"comtrade {kind}": write_comtrade(kind) for kind in ("ASCII", "BINARY", "FLOAT32")},
    "cff": write_bytes(frames.combined(*frames.comtrade(TABLE, "FLOAT32", RATE_HZ), "FLOAT32")),
    "c37118": write_bytes(CONFIGURATION + b"".join(FRAMES)),
    "pdat": write_bytes(frames.pdat(CONFIGURATION, FRAMES)),
}


@pytest.fixture(scope="module")
def expected(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clean")
    (folder / "clean.csv").write_text(as_text(TABLE))
    found = estimates(write_fleet(folder, [{"path": "clean.csv"}]))
    assert (found["g", DROOP], found["g", CUTOFF]) == pytest.approx((18.85, 31.42), rel=0.01)
    return found


@pytest.mark.parametrize("name", WRITERS)
def test_each_format(tmp_path, expected, name):
    (tmp_path / "archive").mkdir()
    WRITERS[name](tmp_path / "archive")
    columns = FRAME_COLUMNS if name in ("c37118", "pdat") else {column: column for column in TABLE}
    channels = {key: spec | {"column": columns[spec["column"]]} for key, spec in CHANNELS.items()}
    found = estimates(write_fleet(tmp_path, [{"path": "archive"}], channels))
    assert found == pytest.approx(expected, rel=2e-4)


def test_sources_of_different_rates_are_joined(tmp_path, expected):
    faster = sim.measure(truth_of(1, UNPROBED), 100)["gfm1"].channels["active_power"]
    log = pd.DataFrame({"Power": 2000 * faster}, pd.to_datetime(frame_times(1000, 100)))
    (tmp_path / "log.csv").write_text(as_text(log))
    (tmp_path / "pmu.csv").write_text(as_text(TABLE[["Freq", "Angle"]]))
    (tmp_path / "scada.csv").write_text(as_text(TABLE[::240].assign(Set=600)[["Set"]]))
    channels = CHANNELS | {"power_setpoint": {"column": "Set", "unit": "kW"}}
    sources = [{"path": f"{name}.csv"} for name in ("log", "pmu", "scada")]
    found = estimates(write_fleet(tmp_path, sources, channels))
    assert found.pop(("g", "clock_offset_s")) == pytest.approx(0, abs=5e-4)
    assert found == pytest.approx(expected, rel=0.02)


def test_power_comes_from_the_phasors_where_no_channel_has_it(tmp_path):
    terminal = sim.measure(truth_of(1, UNPROBED), RATE_HZ, measured_at="terminal")["gfm1"].channels
    units = {"magnitude": "pu", "angle": "rad"}
    channels = {
        f"{phasor}_{part}": {"column": f"{phasor}_{part}", "unit": unit}
        for phasor in ("voltage", "current")
        for part, unit in units.items()
    }
    pd.DataFrame(terminal, TABLE.index)[list(channels)].to_parquet(tmp_path / "pmu.parquet")
    fleet = write_fleet(tmp_path, [{"path": "pmu.parquet"}], channels, measured_at="terminal")
    assert estimates(fleet)["g", "droop_percent"] == pytest.approx(5, rel=0.01)


def test_a_drafted_fleet_file_gives_a_first_result(tmp_path, expected):
    named = TABLE.set_axis(["inv1 Frequency (Hz)", "inv1 Angle (deg)", "inv1 P (kW)"], axis=1)
    (tmp_path / "export.csv").write_text(as_text(named))
    invoke("init", tmp_path / "export.csv", "--output", tmp_path / "fleet.yaml")
    assert "GUESS: set its rating" in (tmp_path / "fleet.yaml").read_text()
    with editing(tmp_path / "fleet.yaml") as document:
        document["microgrids"][0]["ders"][0]["base_power_mva"] = 2
    found = {("g", name): value for (_, name), value in estimates(tmp_path / "fleet.yaml").items()}
    assert found == pytest.approx(expected)


def test_a_misspelt_column_gets_the_nearest_name(tmp_path):
    (tmp_path / "data.csv").write_text(as_text(TABLE.rename(columns={"Power": "Powers"})))
    outcome = invoke("identify", write_fleet(tmp_path, [{"path": "data.csv"}]))
    assert outcome.exit_code == 3
    assert "did you mean 'Powers'" in outcome.stderr


def test_an_archive_in_s3(tmp_path, expected, monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer(LOOPBACK, 0, verbose=False)
    server.start()
    try:
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://{LOOPBACK}:{server.get_host_and_port()[1]}")
        monkeypatch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        for name in ("AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"):
            monkeypatch.setenv(name, "testing")
        store = s3fs.S3FileSystem(skip_instance_cache=True)
        store.mkdir("pmu")
        store.pipe("pmu/2026/a.csv.gz", gzip.compress(as_text(TABLE[:300]).encode()))
        store.pipe("pmu/2026/b.parquet", TABLE[300:].to_parquet())
        fleet = write_fleet(tmp_path, [{"path": "s3://pmu/2026/*"}])
        assert estimates(fleet) == pytest.approx(expected)
        assert answer("inspect", "s3://pmu/2026/b.parquet")["rows"] == 300
    finally:
        server.stop()


@pytest.mark.parametrize("state", [1, "CLOSED"])
def test_a_closed_breaker_changes_no_estimate(tmp_path, expected, state):
    logged = pd.Series(state, TABLE.index[::400], object)
    (tmp_path / "pmu.csv").write_text(as_text(TABLE.assign(Breaker=logged)))
    channels = CHANNELS | {"in_service": {"column": "Breaker"}}
    fleet = write_fleet(tmp_path, [{"path": "pmu.csv"}], channels)
    assert estimates(fleet) == pytest.approx(expected, rel=2e-4)
    shares = read_fleet(fleet).signals.channels["in_service"]
    assert shares[::400].tolist() == [1] * len(logged)
