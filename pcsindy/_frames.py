"""From a DataFrame to a converter's signals, by the same rules as from an archive file."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pydantic import ValidationError

from data_contracts import limits
from data_contracts.archive.conversion import Converter
from data_contracts.archive.joining import join_blocks
from data_contracts.archive.measurements import MeasurementBlock, Recording
from data_contracts.archive.slow_logs import on_grids
from data_contracts.channels import CHANNELS
from data_contracts.errors import ArchiveError
from data_contracts.fleet import Microgrid
from data_contracts.fleet.errors import describe_errors
from data_contracts.formats.base import NO_TIME, Column, ReadLog, Rows, with_held
from data_contracts.formats.selection import find_columns, suggest_column
from data_contracts.formats.stamps.numeric import look_like_milliseconds
from data_contracts.timing.cadence import Cadence
from data_contracts.timing.repair import repair_time
from pcsindy_core.errors import UsageError
from pcsindy_core.signals import NS_PER_S, FloatArray, IntArray

# A column's name, or a channel as the fleet file declares it.
Channels = Mapping[str, str | Mapping[str, Any]]

_DER = "converter"
_TIME_NAMES = ("time", "timestamp", "time_s", "t")
# Beyond this many frames for each row, the times are stray or in the wrong unit.
_MOST_FRAMES_PER_ROW = 20
_LATEST_S = 2**62 / NS_PER_S


@dataclass(frozen=True)
class FrameRecording:
    """The signals on their grid, and each row's place on it; -1 for a row that was dropped."""

    recording: Recording
    places: IntArray

    def by_row(self, values: FloatArray) -> FloatArray:
        """Values by frame, as values by the DataFrame's row; NaN for a row that was dropped."""
        return np.where(self.places >= 0, values[self.places], np.nan)


def declared_channels(frame: pd.DataFrame, channels: Channels | None) -> dict[str, dict[str, Any]]:
    """Channels as a fleet file has them. By default, the columns that bear a channel's name."""
    if not isinstance(frame, pd.DataFrame):
        raise UsageError(f"expected a pandas DataFrame, not {type(frame).__name__}")
    channels = channels or {name: name for name in CHANNELS if name in frame.columns}
    if not channels:
        raise UsageError(
            f"no column is named after a channel ({', '.join(CHANNELS)}); rename them, or pass "
            "channels={'frequency': 'its column', ...}"
        )
    units = {name: channel.unit for name, channel in CHANNELS.items()}
    return {
        name: {"column": spec, "unit": units.get(name)} if isinstance(spec, str) else dict(spec)
        for name, spec in channels.items()
    }


def has_column(frame: pd.DataFrame, label: str) -> bool:
    """Whether the label names a column, as loosely as in a fleet file."""
    return bool(find_columns([label], [Column(str(name)) for name in frame.columns]))


def microgrid_of(nominal_frequency_hz: float, **der: Any) -> Microgrid:
    """A microgrid of one DER, checked as a fleet file's would be."""
    document = {
        "name": "frame",
        "nominal_frequency_hz": nominal_frequency_hz,
        "sources": [{"path": "frame"}],
        "ders": [{"name": _DER, **der}],
    }
    try:
        return Microgrid.model_validate(document)
    except ValidationError as error:
        raise UsageError(describe_errors(error, document, Microgrid.model_json_schema())) from None


def read_frame(
    frame: pd.DataFrame, microgrid: Microgrid, time: str | None, rate_hz: float | None
) -> FrameRecording:
    """The channels of the microgrid's one DER, in Hz, Hz/s, rad and pu, on a repaired grid."""
    [der], log = microgrid.ders, ReadLog()
    stamps_ns = _stamps_ns(frame, time, rate_hz)
    converter = Converter(der, der.channels, microgrid.nominal_frequency_hz, log)
    breakers = der.channels["in_service"].columns if "in_service" in der.channels else []
    try:
        rows = _rows(frame, [c for spec in der.channels.values() for c in spec.columns], stamps_ns)
        rows = with_held(rows, breakers)
        blocks = [
            MeasurementBlock(
                _DER,
                0,
                part.rate_hz,
                part.rows.stamps_ns,
                converter.convert(part.rows, part.rate_hz),
            )
            for part in repair_time(rows, rate_hz, log)
        ]
    except ArchiveError as error:
        raise UsageError(str(error).replace("time.rate_hz", "rate_hz")) from None
    time_ns = _checked_times_ns(blocks)
    frame_ns = round(NS_PER_S / max(block.rate_hz for block in blocks))
    frames_ns = np.concatenate([block.time_ns for block in on_grids(blocks, microgrid)])
    span_ns = int(frames_ns.min()) - frame_ns // 2, int(frames_ns.max()) + frame_ns // 2
    recording = join_blocks(blocks, microgrid, *span_ns)[_DER]
    signals = recording.signals
    # Coarse stamps do not tell rows apart, but the repaired times do.
    in_order = len(time_ns) == len(stamps_ns) and (np.diff(stamps_ns) >= 0).all()
    offsets_s = ((time_ns if in_order else stamps_ns) - float(signals.start_ns)) / NS_PER_S
    places = np.rint(offsets_s * signals.rate_hz).astype(np.int64)
    return FrameRecording(recording, np.where(places < signals.frame_count, places, -1).clip(-1))


def _checked_times_ns(blocks: list[MeasurementBlock]) -> IntArray:
    rate_hz = max((block.rate_hz for block in blocks), default=0.0)
    if not rate_hz or Cadence(1 / rate_hz, True).is_too_slow:
        raise UsageError(
            f"the rate is {rate_hz:g} frames/s, and identification needs a row every "
            f"{limits.LONGEST_STEP_S} s or more often; numeric times must be in seconds"
        )
    time_ns = np.concatenate([block.time_ns for block in blocks])
    span_s = int(np.ptp(time_ns)) / NS_PER_S
    if span_s * rate_hz > _MOST_FRAMES_PER_ROW * len(time_ns):
        raise UsageError(
            f"{len(time_ns):,} rows are spread over {span_s:,.0f} s; pass one unbroken recording"
        )
    return time_ns


def _rows(frame: pd.DataFrame, wanted: list[str], stamps_ns: IntArray) -> Rows:
    offered = {Column(str(name)): place for place, name in enumerate(frame.columns)}
    found = find_columns(wanted, list(offered))
    if absent := [label for label in wanted if label not in found]:
        raise UsageError(
            f"the DataFrame has no column {', '.join(map(repr, absent))}; "
            f"{suggest_column(absent[0], list(offered))}"
        )
    values = {}
    for label, column in found.items():
        try:
            values[label] = frame.iloc[:, offered[column]].to_numpy(float, True, np.nan)
        except (TypeError, ValueError) as error:
            raise UsageError(f"column {label!r} does not hold numbers: {error}") from None
    return Rows(stamps_ns, values, found)


def _stamps_ns(frame: pd.DataFrame, time: str | None, rate_hz: float | None) -> IntArray:
    if len(frame) < 2:
        raise UsageError(f"the DataFrame has {len(frame)} rows, which is no recording")
    if rate_hz is not None and not rate_hz > 0:
        raise UsageError(f"rate_hz is {rate_hz}; it must be a positive number")
    times = _times(frame, time)
    if times is None:
        if rate_hz is None:
            raise UsageError("no time column was found; name it with time=, or pass rate_hz=")
        times = pd.Index(np.arange(len(frame)) / rate_hz)
    if isinstance(times, pd.TimedeltaIndex):
        return times.as_unit("ns").asi8
    if pd.api.types.is_numeric_dtype(times):
        seconds = times.to_numpy(float, na_value=np.nan)
        if (np.abs(seconds) > _LATEST_S).any() or look_like_milliseconds(seconds):
            raise UsageError("numeric times must be in seconds; convert them with pd.to_datetime")
        whole, part = np.divmod(np.nan_to_num(seconds), 1)
        stamps_ns = whole.astype(np.int64) * NS_PER_S + np.rint(part * NS_PER_S).astype(np.int64)
        return np.where(np.isnan(seconds), NO_TIME, stamps_ns)
    try:
        return pd.to_datetime(times, utc=True, format="ISO8601").as_unit("ns").asi8
    except (TypeError, ValueError):
        raise UsageError("the times are not ISO 8601; convert them with pd.to_datetime") from None


def _times(frame: pd.DataFrame, time: str | None) -> pd.Index | None:
    if time is not None and time in frame.columns:
        return pd.Index(frame[time])
    if time is not None and time != frame.index.name:
        raise UsageError(f"the DataFrame has no time column {time!r}")
    is_timed = isinstance(frame.index, pd.DatetimeIndex | pd.TimedeltaIndex)
    if time or is_timed or str(frame.index.name).lower() in _TIME_NAMES:
        return frame.index
    named = [name for name in frame.columns if str(name).lower() in _TIME_NAMES]
    named = named or list(frame.select_dtypes(["datetime", "datetimetz"]).columns)
    if named:
        return pd.Index(frame[named[0]])
    return frame.index if pd.api.types.is_float_dtype(frame.index) else None
