"""Which files of a folder or zip archive are data, and which are read together."""

import re
from collections import defaultdict
from collections.abc import Iterable

_CLUTTER = re.compile(
    r"\.[^.].*|~\$.*|_SUCCESS|_(common_)?metadata|_(committed|started)_.*|_delta_log|_temporary"
    r"|__MACOSX|Thumbs\.db|desktop\.ini|.*\.(crc|tmp|part|partial|crdownload|filepart|ya?ml|md)",
    re.IGNORECASE,
)
_COMTRADE = re.compile(r"(.*)\.(cfg|dat|hdr|inf)(\.gz)?", re.IGNORECASE)
_PHASE_TAG = re.compile(r"[LC][123](MAG|ANG)(?=[^/\\]*$)", re.IGNORECASE)


def base_name(path: str) -> str:
    return path[max(path.rfind("/"), path.rfind("\\")) + 1 :]


def is_clutter(path: str) -> bool:
    """Hidden files, copies under way, fleet files, and the markers that data tools leave."""
    return bool(_CLUTTER.fullmatch(base_name(path)))


def group_names(names: Iterable[str], joins_phases: bool) -> list[list[str]]:
    """The names in sorted groups: a .cfg with its .dat, and if asked, a micro-PMU's phases."""
    names = sorted(names)
    parts = {name: match for name in names if (match := _COMTRADE.fullmatch(name))}
    records = {match[1] for match in parts.values() if match[2].lower() == "cfg"}
    groups: dict[tuple[str, str], list[str]] = defaultdict(list)
    for name in names:
        if name in parts and parts[name][1] in records:
            if parts[name][2].lower() in ("cfg", "dat"):
                groups["record", parts[name][1]].append(name)
        elif joins_phases and _PHASE_TAG.search(name):
            groups["phases", _PHASE_TAG.sub("", name)].append(name)
        else:
            groups["file", name].append(name)
    return [sorted(group, key=str.lower) for group in groups.values()]
