"""Sorting files into sites: by their folders, and within a folder by their frequency."""

import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile

import numpy as np

from data_contracts.archive.finding import ArchiveFile
from data_contracts.drafting import column_values
from data_contracts.drafting.column_names import owner_of
from data_contracts.drafting.devices import sort_into_devices
from data_contracts.drafting.microgrid import is_generic, path_of, slug
from data_contracts.drafting.sample import Series, read_sample
from data_contracts.drafting.sources import sort_into_series, sort_into_sources
from data_contracts.drafting.vocabulary import MEANINGS
from pcsindy_core.signals import NS_PER_S

Folder = tuple[str, ...]

# Files with something of each of these can be identified from alone.
_NEEDED = ({"frequency", "angle", "voltage"}, {"active_power", "reactive_power", "current", "v_q"})
_LEAST_SHARED_S = 10
# Two meters on one network agree within this share of how far the frequency moves, or within the
# accuracy that C37.118.1 asks of each.
_SAME_MOVEMENT, _SAME_HZ = 0.5, 0.005


@dataclass
class _Part:
    """Files that lie in one site."""

    files: list[ArchiveFile]
    quantities: set[str]
    frequency: Series | None

    @property
    def stands_alone(self) -> bool:
        return all(self.quantities & each for each in _NEEDED)


def sort_into_sites(files: Sequence[ArchiveFile]) -> list[list[ArchiveFile]]:
    """Files that cannot be identified from alone, as a log of setpoints, join the nearest site."""
    folders: dict[Folder, list[ArchiveFile]] = defaultdict(list)
    for file in files:
        folders[_site_folder(file)].append(file)
    if len(folders) == len(sort_into_series(files)) == 1:
        return [list(files)]
    sites = [site for members in folders.values() for site in _by_frequency(members)]
    whole = [site for site in sites if site.stands_alone]
    if len(whole) < 2:
        return [list(files)]
    urls = [site.files[0].url for site in whole]
    for site in (site for site in sites if not site.stands_alone):
        for file in site.files:
            whole[_nearest(file.url, urls)].files.append(file)
    return [site.files for site in whole]


def _site_folder(file: ArchiveFile) -> Folder:
    """Its folders, without those that are named after a date, a unit, a quantity or a format."""
    folders = map(slug, path_of(file)[:-1])
    return tuple(name for name in folders if not is_generic(name) and not _names_a_part(name))


def _names_a_part(folder: str) -> bool:
    words = re.findall(r"[^\W\d]+", folder)
    is_unit = (owner_of((word,)) not in (None, "network", "load") for word in words)
    return all(unit or word in MEANINGS for word, unit in zip(words, is_unit, strict=True))


def _by_frequency(files: list[ArchiveFile]) -> list[_Part]:
    """One folder's sources, together unless their frequencies contradict each other."""
    sources, _ = sort_into_sources(files, lambda question: None)
    sampled = [_part(source.files, read_sample(source)) for source in sources]
    sites: list[_Part] = []
    for part in (part for part in sampled if part.frequency):
        site = next((site for site in sites if _may_be_one_network(site, part)), None)
        if site:
            site.files += part.files
            site.quantities |= part.quantities
        else:
            sites.append(part)
    if len(sites) < 2:
        return [_Part(files, {name for part in sampled for name in part.quantities}, None)]
    urls = [site.files[0].url for site in sites]
    for part in (part for part in sampled if not part.frequency):
        site = sites[_nearest(part.files[0].url, urls)]
        site.files += part.files
        site.quantities |= part.quantities
    placed = {file.url for site in sites for file in site.files}
    return [*sites, _Part([file for file in files if file.url not in placed], set(), None)]


def _part(files: list[ArchiveFile], sample: list[Series]) -> _Part:
    devices = sort_into_devices([sample])
    columns = [each.series for device in devices for each in device.columns["frequency"]]
    columns += [each for each in sample if each.column.waveform and each.column.unit == "Hz"]
    in_hz = (s for s in columns if (column_values.nominal_frequency(s) or (0, ""))[1] == "Hz")
    quantities = {name for device in devices for name in device.quantities}
    return _Part(list(files), quantities, next(in_hz, None))


def _may_be_one_network(site: _Part, part: _Part) -> bool:
    one, other = site.frequency, part.frequency
    assert one is not None
    assert other is not None
    if column_values.nominal_frequency(one) != column_values.nominal_frequency(other):
        return False
    first_ns = max(one.time_ns[0], other.time_ns[0])
    last_ns = min(one.time_ns[-1], other.time_ns[-1])
    is_dated = one.source.found.dated and other.source.found.dated
    # A slow log samples too seldom to be compared.
    if (
        not is_dated
        or one.is_slow
        or other.is_slow
        or last_ns - first_ns < _LEAST_SHARED_S * NS_PER_S
    ):
        return True
    # Units swing against each other within a second, but not for longer.
    edges_ns = np.arange(first_ns, last_ns, NS_PER_S)
    starts = [np.searchsorted(each.time_ns, edges_ns) for each in (one, other)]
    filled = np.all(np.diff(starts) > 0, axis=0)
    means = [
        np.add.reduceat(each.values, at)[:-1][filled] / np.diff(at)[filled]
        for each, at in zip((one, other), starts, strict=True)
    ]
    if filled.sum() < _LEAST_SHARED_S / 2:
        return True
    apart_hz = np.median(np.abs(means[0] - means[1]))
    return bool(apart_hz <= max(_SAME_MOVEMENT * min(np.std(means, axis=1)), _SAME_HZ))


def _nearest(url: str, others: Sequence[str]) -> int:
    """The one that shares most words with it, and then the longest start."""

    def likeness(other: str) -> tuple[int, int]:
        words = [set(re.findall(r"[^\W_]+", each)) for each in (url, other)]
        start = takewhile(lambda pair: pair[0] == pair[1], zip(url, other, strict=False))
        return len({word for word in words[0] & words[1] if not word.isdigit()}), len(list(start))

    return others.index(max(others, key=likeness))
