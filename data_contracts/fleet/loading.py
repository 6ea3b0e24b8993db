"""From a fleet file, or its keys, to a checked fleet."""

from functools import partial
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from data_contracts.fleet.contracts import resolve_contracts
from data_contracts.fleet.culprits import narrowed
from data_contracts.fleet.errors import describe_errors, key_path
from data_contracts.fleet.includes import with_included
from data_contracts.fleet.json_schema import every_key
from data_contracts.fleet.model import DerSpec, Fleet
from data_contracts.fleet.places import files_of, located
from data_contracts.fleet.settings_file import FileSettings, read_settings_file
from data_contracts.fleet.source import Source
from data_contracts.fleet.templates import written_out
from data_contracts.fleet.yaml_file import read_document, with_hidden_cause
from pcsindy_core.devices import KINDS
from pcsindy_core.errors import UsageError


def load_fleet(path: str | Path) -> Fleet:
    """Read and check a fleet file. Raises UsageError naming the file, line and key, and the fix."""
    path = Path(path)
    document = with_included(read_document(path), path.parent)
    try:
        return make_fleet(document, path.absolute().parent)
    except UsageError as error:
        named = (file for file in files_of(document) if str(error).startswith(f"{file}, "))
        if file := next(named, None):
            raise with_hidden_cause(error, Path(file)) from None
        raise with_hidden_cause(UsageError(f"{path}: {error}"), path) from None


def make_fleet(document: dict[str, Any], directory: Path) -> Fleet:
    """A fleet from a fleet file's keys, with paths relative to `directory`. Raises UsageError."""
    document = written_out(with_included(document, directory))
    try:
        fleet = Fleet.model_validate(document)
    except ValidationError as error:
        message = describe_errors(error, document, every_key(), partial(narrowed, document))
        raise UsageError(message) from None
    fleet._directory = directory
    _resolve_contracts(fleet, document)
    for site, microgrid in enumerate(fleet.microgrids):
        for unit, der in enumerate(microgrid.ders):
            try:
                der.file_settings = _file_settings(der, directory)
                for change, period in zip(der.changes, der.periods()[1:], strict=True):
                    change.file_settings = _file_settings(period.spec, directory)
            except UsageError as error:
                _, place = key_path(("microgrids", site, "ders", unit, "nameplate_file"), document)
                raise UsageError(located(place, str(error))) from None
    return fleet


def _resolve_contracts(fleet: Fleet, document: dict[str, Any]) -> None:
    try:
        resolve_contracts(fleet)
    except UsageError as error:
        owners: list[tuple[str | int, ...]] = [()]
        for site, microgrid in enumerate(fleet.microgrids):
            owners.append(("microgrids", site))
            owners += [("microgrids", site, "ders", unit) for unit in range(len(microgrid.ders))]
        # Its message starts with the path of the key.
        keys = (key_path((*owner, "contracts"), document) for owner in owners)
        place = next((place for path, place in keys if str(error).startswith(path)), None)
        raise UsageError(located(place, str(error))) from None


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
