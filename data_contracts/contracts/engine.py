"""Runs Great Expectations on a DataFrame, in a context that lives in memory."""

import threading
from collections.abc import Sequence
from functools import cache
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations.data_context.types.base import (
    DataContextConfig,
    InMemoryStoreBackendDefaults,
    ProgressBarsConfig,
)

from pcsindy_core.errors import PcsindyError

# A context that threads share would validate the wrong frame.
_CONTEXT_LOCK = threading.Lock()


def run(table: pd.DataFrame, expected: Any, **result_format: Any) -> Any:
    """The result of an expectation or a suite, with every unexpected row listed."""
    wanted = {"result_format": "COMPLETE", "return_unexpected_index_query": False} | result_format
    with _CONTEXT_LOCK:
        batch = _batch_definition().get_batch({"dataframe": table})
        return batch.validate(expected, result_format=wanted)


def suite_of(name: str, expectations: Sequence[Any], notes: str) -> gx.ExpectationSuite:
    with _CONTEXT_LOCK:
        _batch_definition()  # a suite cannot be made before there is a context
        return gx.ExpectationSuite(name, expectations, notes=notes)


def unexpected_rows(result: Any) -> list[Any]:
    """Raises if Great Expectations met an error, which would look like a failed expectation."""
    rows = result.result.get("unexpected_index_list")
    if rows is None or len(rows) != result.result["unexpected_count"]:
        raise PcsindyError(f"Great Expectations could not judge: {error_of(result)}")
    return list(rows)


def error_of(result: Any) -> str | None:
    """The message of an error that Great Expectations caught, for the whole or for a metric."""
    caught = result.exception_info or {}
    each = [caught] if "raised_exception" in caught else caught.values()
    return next((one["exception_message"] for one in each if one["raised_exception"]), None)


@cache
def _batch_definition() -> Any:
    config = DataContextConfig(
        store_backend_defaults=InMemoryStoreBackendDefaults(init_temp_docs_sites=False),
        progress_bars=ProgressBarsConfig(globally=False),
        analytics_enabled=False,
    )
    context = gx.get_context(project_config=config, mode="ephemeral")
    asset = context.data_sources.add_pandas("pcsindy").add_dataframe_asset("windows")
    return asset.add_batch_definition_whole_dataframe("chunk")
