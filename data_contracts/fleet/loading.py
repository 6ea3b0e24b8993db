"""From a fleet file, or its keys, to a checked fleet."""

from pathlib import Path
from typing import Any

from pydantic import ValidationError

from data_contracts.channels import CHANNELS
from data_contracts.fleet.contracts import resolve_contracts
from data_contracts.fleet.errors import describe_errors
from data_contracts.fleet.model import DerSpec, Fleet
from data_contracts.fleet.settings_file import FileSettings, read_settings_file
from data_contracts.fleet.source import Source
from data_contracts.fleet.stray_text import stray_text
from data_contracts.fleet.yaml_file import OpenQuestionError, parse_yaml, read_text
from pcsindy_core.devices import KINDS
from pcsindy_core.errors import UsageError
from pcsindy_core.results import METHODS


def load_fleet(path: str | Path) -> Fleet:
    """Read and check a fleet file. Raises UsageError naming the key and the fix."""
    path = Path(path)
    text = read_text(path)
    try:
        document = parse_yaml(text, str(path))
        try:
            return make_fleet(document, path.absolute().parent)
        except UsageError as error:
            raise UsageError(f"{path}: {error}") from None
    except UsageError as error:
        if not isinstance(error, OpenQuestionError) and (cause := stray_text(text)):
            rest = str(error).removeprefix(str(path)).lstrip(",: ")
            raise UsageError(f"{path}: {cause} | {rest}") from None
        raise


def make_fleet(document: dict[str, Any], directory: Path) -> Fleet:
    """A fleet from a fleet file's keys, with paths relative to `directory`. Raises UsageError."""
    try:
        fleet = Fleet.model_validate(document)
    except ValidationError as error:
        raise UsageError(describe_errors(error, document, fleet_schema())) from None
    fleet._directory = directory
    resolve_contracts(fleet)
    for microgrid in fleet.microgrids:
        for der in microgrid.ders:
            der.file_settings = _file_settings(der, directory)
    return fleet


def _file_settings(der: DerSpec, directory: Path) -> FileSettings | None:
    if not der.nameplate_file:
        return None
    path = directory / Path(der.nameplate_file).expanduser()
    supports_grid = KINDS[der.kind].follows_grid and der.measured_at == "terminal"
    return read_settings_file(path, der.base_power_mva, der.base_voltage_kv, supports_grid)


def make_source(settings: dict[str, Any]) -> Source:
    """A source from settings that no fleet file holds. Raises UsageError naming the key."""
    try:
        return Source.model_validate(settings)
    except ValidationError as error:
        raise UsageError(describe_errors(error, settings, Source.model_json_schema())) from None


def fleet_schema() -> dict[str, Any]:
    """The fleet file's JSON Schema, with the names that validators check listed for editors."""
    from pcsindy_core.devices import KINDS

    schema = Fleet.model_json_schema()
    der = schema["$defs"]["DerSpec"]["properties"]
    der["kind"]["enum"] = list(KINDS)
    der["channels"]["propertyNames"] = {"enum": list(CHANNELS)}
    schema["properties"]["methods"]["items"]["enum"] = list(METHODS)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
