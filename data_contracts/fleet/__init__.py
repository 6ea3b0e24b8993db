"""The fleet file, and settings files."""

from data_contracts.fleet.channel import ChannelSpec
from data_contracts.fleet.json_schema import fleet_schema
from data_contracts.fleet.loading import load_fleet, make_fleet, make_source
from data_contracts.fleet.model import DerSpec, Fleet, Microgrid
from data_contracts.fleet.source import Source
from data_contracts.formats.options import TimeSpec
from data_contracts.section import as_list

__all__ = [
    "ChannelSpec",
    "DerSpec",
    "Fleet",
    "Microgrid",
    "Source",
    "TimeSpec",
    "as_list",
    "fleet_schema",
    "load_fleet",
    "make_fleet",
    "make_source",
]
