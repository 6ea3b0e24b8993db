"""Great Expectations' Data Docs, bounded to two validations for each microgrid."""

import json
import re
import shutil
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from great_expectations.core import ExpectationSuite, RunIdentifier
from great_expectations.core.expectation_validation_result import (
    expectationSuiteValidationResultSchema,
)
from great_expectations.data_context.types.resource_identifiers import (
    ExpectationSuiteIdentifier,
    ValidationResultIdentifier,
)

from data_contracts.contracts.plain_names import plain_name
from data_contracts.contracts.suites import gx_context

Document = dict[str, Any]

SITE_NAME = "contracts"


def build_data_docs(directory: Path, documents: Iterable[str]) -> Path:
    """Add `Validation.document`s to the site in `directory`, and return its index page.

    The site keeps each microgrid's latest chunk and its latest failing chunk.
    """
    directory.mkdir(parents=True, exist_ok=True)
    store = directory / "validations.json"
    earlier = json.loads(store.read_text()) if store.exists() else []
    kept = _worth_keeping([*earlier, *map(json.loads, documents)])
    index = directory / "index.html"
    if not index.exists():
        earlier = []
    elif kept == earlier:
        return index
    _render(directory, kept, changed=[document for document in kept if document not in earlier])
    # Written last and at once, so that an interrupted build is repeated.
    partial = store.with_suffix(".partial")
    partial.write_text(json.dumps(kept))
    partial.replace(store)
    return index


def _worth_keeping(documents: list[Document]) -> list[Document]:
    # A chunk that was validated again replaces its earlier result.
    chunks = {(document["microgrid"], document["start_ns"]): document for document in documents}
    latest, failing = {}, {}
    for key in sorted(chunks):
        latest[key[0]] = key
        if not chunks[key]["result"]["success"]:
            failing[key[0]] = key
    return [chunks[key] for key in sorted({*latest.values(), *failing.values()})]


def _render(directory: Path, documents: list[Document], changed: list[Document]) -> None:
    with gx_context() as context:
        context.add_data_docs_site(SITE_NAME, _site_config(directory))
        stale_pages = []
        # Latest first: a microgrid's suite is that of its latest chunk.
        for document in reversed(documents):
            suite_key, result_key = _load(context, document)
            if document in changed:
                stale_pages += [suite_key, result_key]
        context.build_data_docs(resource_identifiers=stale_pages)
    _remove_empty_folders(directory / "validations")


def _site_config(directory: Path) -> dict[str, Any]:
    return {
        "class_name": "SiteBuilder",
        "show_how_to_buttons": False,
        "store_backend": {
            "class_name": "TupleFilesystemStoreBackend",
            "base_directory": str(directory.resolve()),
        },
        "site_index_builder": {"class_name": "DefaultSiteIndexBuilder"},
    }


def _load(context: Any, document: Document) -> tuple[Any, Any]:
    """Put a document's suite and result in the context's stores, and return their keys."""
    name = plain_name(document["microgrid"])
    suite_key = ExpectationSuiteIdentifier(name)
    if not context.expectations_store.has_key(suite_key):
        context.suites.add(ExpectationSuite(name, document["suite"]["expectations"]))
    result = expectationSuiteValidationResultSchema.load(document["result"] | {"suite_name": name})
    run = result.meta["run_id"]
    run_id = RunIdentifier(re.sub(r"\W+", "-", run["run_name"]), run["run_time"])
    result_key = ValidationResultIdentifier(suite_key, run_id, "windows")
    context.validation_results_store.set(result_key, result)
    return suite_key, result_key


def _remove_empty_folders(root: Path) -> None:
    """Great Expectations deletes the pages of results it no longer has, but not their folders."""
    for run_folder in root.glob("*/*"):
        if not any(run_folder.rglob("*.html")):
            shutil.rmtree(run_folder)
