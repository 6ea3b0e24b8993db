"""Great Expectations' Data Docs, bounded to two validations for each microgrid.

Great Expectations renders each result. Its own site loads scripts, styles and a counting image from
the internet, so its content is set in a frame of ours, which needs no network.
"""

import json
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd
from great_expectations.core.expectation_validation_result import (
    expectationSuiteValidationResultSchema,
)
from great_expectations.render.renderer import ValidationResultsPageRenderer
from great_expectations.render.view import DefaultJinjaPageView
from jinja2 import Environment, PackageLoader

from data_contracts.contracts.plain_names import plain_name

Document = dict[str, Any]

_TEMPLATES = Environment(loader=PackageLoader(__package__), autoescape=True)
# From the first section to the footer; the last three tags close the frame that is left out.
_CONTENT = re.compile(r'(<div id="section-1" .*?)(?:\s*</div>){3}\s*<footer>', re.DOTALL)


def build_data_docs(directory: Path, documents: Iterable[str]) -> Path:
    """Add `Validation.document`s to the site in `directory`, and return its index page.

    The site keeps each microgrid's latest chunk and its latest failing chunk.
    """
    (directory / "validations").mkdir(parents=True, exist_ok=True)
    store, index = directory / "validations.json", directory / "index.html"
    earlier = json.loads(store.read_bytes()) if store.exists() else []
    kept = _worth_keeping([*earlier, *map(json.loads, documents)])
    pages = {directory / _page_path(document): document for document in kept}
    for page, document in pages.items():
        if document not in earlier or not page.exists():
            page.write_text(_render_result(document), encoding="utf-8")
    index.write_text(_render_index(kept), encoding="utf-8")
    for page in set(directory.glob("validations/*.html")) - pages.keys():
        page.unlink()
    # Written last and at once, so that an interrupted build is repeated.
    partial = store.with_suffix(".partial")
    partial.write_text(json.dumps(kept), encoding="utf-8")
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


def _page_path(document: Document) -> str:
    start = pd.Timestamp(document["start_ns"])
    return f"validations/{plain_name(document['microgrid'])}-{start:%Y%m%dT%H%M%S.%f}.html"


def _describe(document: Document) -> dict[str, Any]:
    failed = [one for one in document["result"]["results"] if not one["success"]]
    return {
        "microgrid": document["microgrid"],
        "start": f"{pd.Timestamp(document['start_ns']):%Y-%m-%d %H:%M:%S}",
        "path": _page_path(document),
        "broken_rules": [one["expectation_config"]["meta"]["rule"] for one in failed],
    }


def _render_index(documents: list[Document]) -> str:
    return _TEMPLATES.get_template("index.html").render(validations=map(_describe, documents))


def _render_result(document: Document) -> str:
    # Great Expectations does not escape what it renders.
    suite_name = plain_name(document["microgrid"])
    result = expectationSuiteValidationResultSchema.load(
        document["result"] | {"suite_name": suite_name}
    )
    page = DefaultJinjaPageView().render(ValidationResultsPageRenderer().render(result))
    [content] = _CONTENT.findall(page)
    content = re.sub(r"</?a\b[^>]*>|Data asset: None<br>", "", content)
    return _TEMPLATES.get_template("result.html").render(_describe(document), content=content)
