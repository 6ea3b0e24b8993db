"""Results as JSON."""

import json
import math
from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Any


def iso_time(time: datetime) -> str:
    """ISO 8601 in UTC; a time without a zone is taken as UTC."""
    if time.tzinfo is not None:
        time = time.astimezone(UTC).replace(tzinfo=None)
    return f"{time.isoformat()}Z"


def json_ready(value: Any) -> Any:
    """The value with NaN, NaT and infinity as None, times as ISO 8601, and no NumPy types."""
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    if value is None or type(value) in (str, int):
        return value
    if isinstance(value, Mapping):
        return {str(key): json_ready(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [json_ready(item) for item in value]
    if isinstance(value, datetime):
        return iso_time(value) if value == value else None  # NaT differs from itself
    if hasattr(value, "tolist"):
        return json_ready(value.tolist())
    return value


def to_json(value: Any, indent: int | None = None) -> str:
    return json.dumps(json_ready(value), allow_nan=False, indent=indent, default=str)
