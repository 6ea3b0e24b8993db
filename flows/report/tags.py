"""The report's filter: a page for each tag, since the pages have no scripts."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from data_contracts.fleet import Fleet
from data_contracts.names import unknown_name
from flows.report.rendering import slug
from pcsindy_core.errors import UsageError

# A key with more values, such as a serial number, gets its pages only when they are asked for.
MOST_VALUES = 30

# By microgrid.
Ders = dict[str, set[str]]


def ders_by_tag(fleet: Fleet) -> dict[str, Ders]:
    """By KEY=VALUE."""
    found: dict[str, Ders] = defaultdict(lambda: defaultdict(set))
    for microgrid in fleet.microgrids:
        for der in microgrid.ders:
            for key, value in microgrid.tags_of(der).items():
                found[f"{key}={value}"][microgrid.name].add(der.name)
    return dict(sorted(found.items()))


def offered_tags(tagged: Mapping[str, Ders]) -> dict[str, list[str]]:
    """By key, those that the fleet's page links to."""
    by_key = defaultdict(list)
    for tag in tagged:
        by_key[tag.partition("=")[0]].append(tag)
    return {key: tags for key, tags in by_key.items() if len(tags) <= MOST_VALUES}


def ders_with(tagged: Mapping[str, Ders], tags: Sequence[str]) -> Ders:
    """Those that have all of these tags. Raises UsageError if there is none."""
    for tag in tags:
        if tag not in tagged:
            raise UsageError(unknown_name(tag, tagged, "tag"))
    first, *others = (tagged[tag] for tag in tags)
    found = {
        name: ders.intersection(*(other.get(name, ()) for other in others))
        for name, ders in first.items()
    }
    if not any(found.values()):
        raise UsageError(f"no DER has all of the tags {', '.join(tags)}")
    return found


def page_name(tags: Sequence[str]) -> str:
    return f"tag-{slug(' '.join(tags))}.html" if tags else "index.html"
