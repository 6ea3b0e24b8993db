"""Adds up the contracts of the fleet, the microgrid and the DER, and reads their suite files."""

import json
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from data_contracts import limits
from data_contracts.fleet.contracts_section import Contracts, ExpectationSpec
from data_contracts.fleet.errors import describe_errors
from data_contracts.fleet.expectations import Expectation
from data_contracts.fleet.model import DerSpec, Fleet, Microgrid
from data_contracts.fleet.register import DerChange
from pcsindy_core.errors import UsageError


def resolve_contracts(fleet: Fleet) -> None:
    """Check every expectation, and give each DER all that applies to it, with suites read in."""
    everyone = [der for microgrid in fleet.microgrids for der in microgrid.ders]
    of_fleet = _checked(fleet, everyone, "", fleet.directory)
    for microgrid in fleet.microgrids:
        key = f"microgrids[{microgrid.name}]."
        of_microgrid = _checked(microgrid, microgrid.ders, key, fleet.directory)
        for der in microgrid.ders:
            own = _checked(der, [der], f"{key}ders[{der.name}].", fleet.directory)
            if levels := [level for level in (of_fleet, of_microgrid, own) if level]:
                der.contracts = _merged(levels, _channels_of(der))
            for change, period in zip(der.changes, der.periods()[1:], strict=True):
                place = f"{key}ders[{der.name}].changes."
                if dated := _checked(change, [period.spec], place, fleet.directory):
                    levels.append(dated)
                if levels:
                    change.contracts = _merged(levels, _channels_of(period.spec))


def contracts_of(microgrid: Microgrid) -> dict[str, Contracts]:
    """By DER, for those that have any."""
    return {der.name: der.contracts for der in microgrid.ders if der.contracts}


def contract_settings(microgrid: Microgrid) -> dict[str, Any]:
    """All of the microgrid's own contracts that can change a verdict; empty if it has none."""
    return {
        der: own.model_dump(mode="json", exclude={"expectations": {"__all__": {"description"}}})
        for der, own in contracts_of(microgrid).items()
        if own.limits or own.ranges or own.expectations
    }


def _checked(
    owner: Fleet | Microgrid | DerSpec | DerChange,
    ders: Sequence[DerSpec],
    key: str,
    directory: Path,
) -> Contracts | None:
    if (given := owner.contracts) is None:
        return None
    found = {f"expectations[{at}]": spec for at, spec in enumerate(given.expectations)}
    for name in [given.suite] if isinstance(given.suite, str) else given.suite or ():
        try:
            specs = _read_suite(directory / name)
        except ValueError as error:
            raise UsageError(f"{key}contracts.suite: {name}: {error}") from None
        found |= {f"suite: {name}: expectations[{at}]": spec for at, spec in enumerate(specs)}
    channel_sets = [_channels_of(der) for der in ders]
    expectations = []
    for place, spec in found.items():
        try:
            checked = Expectation(spec.type, spec.kwargs)
            _check_available(checked.channels, channel_sets)
        except ValueError as error:
            raise UsageError(f"{key}contracts.{place}: {error}") from None
        description = spec.description or spec.kwargs.get("description")
        text = None if description is None else str(description)
        expectations.append(
            ExpectationSpec(type=checked.type_name, kwargs=checked.kwargs, description=text)
        )
    owner.contracts = Contracts(limits=given.limits, ranges=given.ranges, expectations=expectations)
    return owner.contracts


def _check_available(needed: Collection[str], channel_sets: Sequence[Collection[str]]) -> None:
    if not any(set(needed) <= set(channels) for channels in channel_sets):
        known = dict.fromkeys(name for channels in channel_sets for name in channels)
        lacking = " and ".join([name for name in needed if name not in known] or needed)
        raise ValueError(f"no DER here has {lacking}; the channels are {', '.join(known)}")


def _read_suite(path: Path) -> list[ExpectationSpec]:
    try:
        if not path.is_file():
            raise ValueError("there is no such file; paths are relative to the fleet file")
        if path.stat().st_size > limits.FLEET_FILE_BYTES:
            raise ValueError(f"it is over the limit of {limits.FLEET_FILE_BYTES:,} bytes")
        document = json.loads(path.read_bytes())
    except OSError as error:
        raise ValueError(f"it cannot be read ({error.strerror})") from None
    except (json.JSONDecodeError, UnicodeError, RecursionError) as error:
        raise ValueError(f"it is not JSON ({error})") from None
    entries = document.get("expectations") if isinstance(document, dict) else None
    if not isinstance(entries, list):
        raise ValueError("it is not a suite: it needs the list 'expectations'")
    for entry in entries:
        if isinstance(entry, dict) and "expectation_type" in entry:  # before GX 1.0
            entry["type"] = entry.pop("expectation_type")
    section = {"expectations": entries}
    try:
        return Contracts.model_validate(section).expectations
    except ValidationError as error:
        raise ValueError(describe_errors(error, section, Contracts.model_json_schema())) from None


def _merged(levels: Sequence[Contracts], channels: Collection[str]) -> Contracts:
    """An expectation of the fleet or microgrid passes over a DER that lacks its channels."""
    expectations = {
        json.dumps([spec.type, spec.kwargs], sort_keys=True): spec
        for level in levels
        for spec in level.expectations
        if all(name in channels for name in Expectation(spec.type, spec.kwargs).channels)
    }
    return Contracts(
        limits={rule: limit for level in levels for rule, limit in level.limits.items()},
        ranges={name: span for level in levels for name, span in level.ranges.items()},
        expectations=list(expectations.values()),
    )


def _channels_of(der: DerSpec) -> list[str]:
    """Those that are recorded, and the powers that follow from them."""
    import numpy as np

    from data_contracts.physics.power import with_power

    return list(with_power(dict.fromkeys(der.recorded_channels, np.zeros(1))))
