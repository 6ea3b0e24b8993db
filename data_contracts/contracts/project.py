"""The workspace as a Great Expectations project: its suites, validation results and Data Docs."""

import json
import shutil
from collections import defaultdict
from collections.abc import Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import great_expectations as gx
import pandas as pd
from great_expectations.core import RunIdentifier
from great_expectations.data_context.types.resource_identifiers import (
    ExpectationSuiteIdentifier,
    ValidationResultIdentifier,
)

from data_contracts.contracts import data_docs
from data_contracts.contracts.plain_names import plain_name
from data_contracts.contracts.suites import SuiteRun

# The key of our own entry in a result's `meta`. Results without it are the user's, and stay.
_META_KEY = "pcsindy"


def store_runs(root: Path, runs: Sequence[SuiteRun]) -> None:
    """Store the suites and results in the project at `root`, and draw their pages.

    A microgrid keeps the result of its latest chunk, and for each rule or expectation that of the
    latest chunk that failed it.
    """
    context = _open(root)
    changed: list[Any] = [
        key
        for suite in dict.fromkeys(run.suite for run in runs)
        for key in _store_suite(context, suite)
    ]
    by_microgrid = defaultdict(list)
    for run in runs:
        by_microgrid[run.microgrid].append(run)
    keys = defaultdict(list)
    for key in context.validation_results_store.list_keys():
        keys[str(key.run_id.run_name).rpartition("_")[0]].append(key)
    for microgrid, own in by_microgrid.items():
        changed += _store_results(
            context.validation_results_store, keys[plain_name(microgrid)], own
        )
    if changed:
        context.build_data_docs([data_docs.SITE_NAME], resource_identifiers=changed)


def _open(root: Path) -> Any:
    if not (root / "gx").exists():
        # Made aside, so that a run that is killed leaves no half of a project.
        shutil.rmtree(aside := root / "gx.partial", ignore_errors=True)
        aside.mkdir(parents=True)
        variables = gx.get_context(mode="file", project_root_dir=aside).variables
        variables.analytics_enabled = False
        variables.data_docs_sites = {}
        variables.save()
        (aside / "gx").rename(root / "gx")
        aside.rmdir()
    data_docs.set_aside_earlier_site(root / data_docs.FOLDER)
    context = gx.get_context(mode="file", project_root_dir=root)
    sites = dict(context.variables.data_docs_sites or {})
    if sites.get(data_docs.SITE_NAME) != data_docs.SITE:
        context.variables.data_docs_sites = sites | {data_docs.SITE_NAME: data_docs.SITE}
        context.variables.save()
    return context


def _store_suite(context: Any, text: str) -> Iterator[ExpectationSuiteIdentifier]:
    """Yields its key if it is new or changed."""
    suite = gx.ExpectationSuite(**json.loads(text))
    key, store = ExpectationSuiteIdentifier(suite.name), context.expectations_store
    if store.has_key(key):
        if (stored := _read(store, key)) and _content(stored) == _content(json.loads(text)):
            return
        store.remove_key(key)
    context.suites.add(suite)
    yield key


def _content(suite: dict[str, Any]) -> list[tuple]:
    return [(each["kwargs"], each.get("description")) for each in suite["expectations"]]


def _store_results(
    store: Any, keys: Sequence[ValidationResultIdentifier], runs: Sequence[SuiteRun]
) -> list[ValidationResultIdentifier]:
    """Add one microgrid's runs to its stored results, and return the keys of those written."""
    results = {}
    for key in keys:
        if (result := _read(store, key)) is None:
            store.remove_key(key)
        elif _META_KEY in result.meta:
            results[key] = result
    before = {key: result.meta[_META_KEY] for key, result in results.items()}
    chunks, new = dict(before), {}
    for run in runs:
        chunks = {key: left for key, chunk in chunks.items() if (left := _not_rejudged(chunk, run))}
        new[key := _key_of(run)] = run
        chunks[key] = {
            "microgrid": run.microgrid,
            "first_ns": run.first_ns,
            "failed_ns": run.failed_ns,
        }
    in_order = sorted(chunks, key=lambda key: chunks[key]["first_ns"])
    latest = {rule: key for key in in_order for rule in chunks[key]["failed_ns"]}
    kept = {*latest.values(), in_order[-1]}
    written = [key for key in in_order if key in kept and chunks[key] != before.get(key)]
    for key in written:
        result = store.deserialize(new[key].result) if key in new else results[key]
        result.meta |= {"run_id": key.run_id, _META_KEY: chunks[key]}
        store.set(key, result)
    for key in before.keys() - kept:
        store.remove_key(key)
    return written


def _not_rejudged(chunk: dict[str, Any], run: SuiteRun) -> dict[str, Any] | None:
    """The chunk less its failures that the run judged again; None if it has nothing left to say."""
    span_ns = range(run.first_ns, run.last_ns + 1)
    left = {
        rule: kept
        for rule, starts_ns in chunk["failed_ns"].items()
        if (kept := [ns for ns in starts_ns if ns not in span_ns])
    }
    is_superseded = not left if chunk["failed_ns"] else chunk["first_ns"] in span_ns
    return None if is_superseded else chunk | {"failed_ns": left}


def _key_of(run: SuiteRun) -> ValidationResultIdentifier:
    name = f"{plain_name(run.microgrid)}_{pd.Timestamp(run.first_ns):%Y%m%dT%H%M%SZ}"
    return ValidationResultIdentifier(
        ExpectationSuiteIdentifier(json.loads(run.suite)["name"]),
        RunIdentifier(name, datetime.now(UTC)),
        "windows",
    )


def _read(store: Any, key: Any) -> Any:
    """None for a file that a killed run left unfinished."""
    try:
        return store.get(key)
    except ValueError:
        return None
