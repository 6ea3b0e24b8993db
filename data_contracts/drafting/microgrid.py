"""From archive files to a draft of one microgrid."""

import re
from collections import Counter
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from itertools import chain, count
from urllib.parse import unquote

from data_contracts.archive.finding import ArchiveFile
from data_contracts.credentials import redact
from data_contracts.drafting import column_values
from data_contracts.drafting.ders import draft_der
from data_contracts.drafting.devices import Device, sort_into_devices
from data_contracts.drafting.draft import DerDraft
from data_contracts.drafting.sample import read_sample
from data_contracts.drafting.settings import Ask, Question, Setting
from data_contracts.drafting.sources import DraftSource, is_continued, sort_into_sources
from data_contracts.drafting.terminal import level_of
from data_contracts.errors import ArchiveError
from data_contracts.physics.synchrophasors import NOMINALS_HZ
from data_contracts.timing.windowing import USUAL_WINDOW_S, fitting_window_s

# The reporting rates of C37.118.1 that only one nominal frequency has, and their multiples.
_RATES_HZ = {50: (25, 50, 100), 60: (12, 15, 30, 60, 120, 240)}
_LEVELS_KV = {50: (0.4,), 60: (0.208, 0.48, 0.6)}
# Names of folders and files that say nothing of a site.
_GENERIC = re.compile(
    r"(data|archives?|scada|historian|comtrade|exports?|pmus?|csv|parquet|logs?|raw|files?|recordings?|measurements?|"
    r"output|results?|tmp|temp|downloads|part|main|public)?[-\d]*|\w+=.*"
)
_LONGEST_NAME = 60


@dataclass(frozen=True)
class MicrogridDraft:
    name: str
    nominal_frequency_hz: Setting
    window_s: float
    sources: list[DraftSource]
    ders: list[DerDraft]
    # The files that were left out, each with its cause.
    faults: list[str]

    @property
    def used_sources(self) -> list[DraftSource]:
        used = [
            column.series.source
            for der in self.ders
            for channels in (der.channels, *(der.choice[1] if der.choice else ()))
            for channel in channels.values()
            for column in channel.columns
        ]
        return [source for source in self.sources if source in used] or self.sources


def draft_microgrid(files: Sequence[ArchiveFile], ask: Ask, name: str | None) -> MicrogridDraft:
    """Raises ArchiveError if no file can be read."""
    sources, faults = sort_into_sources(files, ask)
    if not sources:
        raise ArchiveError("; ".join(faults[:3]))
    devices = sort_into_devices([read_sample(source) for source in sources])
    nominal = _nominal_frequency(sources, devices, ask)
    ders = [der for each in devices if (der := draft_der(each, float(nominal.value), ask))]
    names: set[str] = set()
    for der in ders:
        der.name = free_name(der.name[:_LONGEST_NAME], names)
        names.add(der.name)
    name = name or _site_name(sources)
    return MicrogridDraft(name, nominal, _window_s(sources), sources, ders, faults)


def _nominal_frequency(
    sources: Sequence[DraftSource], devices: Sequence[Device], ask: Ask
) -> Setting:
    columns = [each for device in devices for each in device.columns["frequency"]]
    found = [column_values.nominal_frequency(each.series) for each in columns]
    if votes := Counter(each[0] for each in found if each):
        return Setting.confirmed(votes.most_common(1)[0][0], "by the frequencies")
    for source in sources:
        if (stated := source.found.nominal_frequency_hz) in NOMINALS_HZ:
            return Setting(float(stated or 0))
    voltages = [each for device in devices for each in device.phasors["voltage"]]
    levels_kv = [level_of(v, v.typical / 1e3)[0] for v in voltages if v.typical > 0]
    rate_hz = max(source.found.rate_hz or 0 for source in sources)
    for why, holds in (
        ("the file's name", lambda hz: re.search(rf"(?i)(?<!\d){hz}.?hz", sources[0].sampled.url)),
        ("the voltage", lambda hz: set(_LEVELS_KV[hz]) & set(levels_kv)),
        ("the frame rate alone", lambda hz: rate_hz in _RATES_HZ[hz]),
    ):
        for nominal_hz in filter(holds, NOMINALS_HZ):
            return Setting.guess(nominal_hz, f"from {why}; a droop in percent scales with it")
    setting = Setting(0)
    question = Question("Is it a 50 Hz or a 60 Hz grid? No column tells", ("50", "60"))
    setting.value = float(setting.grounds.settle(question, ask))
    return setting


def _window_s(sources: Sequence[DraftSource]) -> float:
    fastest = max(sources, key=lambda source: source.found.rate_hz or 0)
    span_s, rate_hz = fastest.found.span_s, fastest.found.rate_hz
    if not span_s or not rate_hz:
        return USUAL_WINDOW_S
    window_s = fitting_window_s(span_s, rate_hz)
    return USUAL_WINDOW_S if window_s == USUAL_WINDOW_S or is_continued(fastest) else window_s


def _site_name(sources: Sequence[DraftSource]) -> str:
    """After the nearest folder that says something, and the file or table if there is just one."""
    paths = [path_of(source.sampled) for source in sources]
    shared = [parts[0] for parts in zip(*paths, strict=False) if len(set(parts)) == 1]
    words = [slug(part) for part in shared]
    own = words.pop() if len(shared) == len(paths[0]) else ""
    folder = next((word for word in reversed(words) if not is_generic(word)), "")
    own = "" if folder and (is_generic(own) or own in folder) else own
    return "-".join(filter(None, (folder, own)))[-_LONGEST_NAME:].strip("-") or "site"


def path_of(file: ArchiveFile) -> list[str]:
    """Its folders, and then its own name or its table's."""
    url = redact(file.url)
    return re.split(r"[/\\#]+", unquote(url.rpartition("/")[0] if file.piece else url))


def is_generic(name: str) -> bool:
    return bool(_GENERIC.fullmatch(name))


def free_name(name: str, taken: Collection[str]) -> str:
    numbered = (f"{name}_{number}" for number in count(2))
    return next(each for each in chain([name], numbered) if each not in taken)


def slug(text: str) -> str:
    """Without a file's type and date. A partition by site is named as any folder is."""
    text = re.sub(r"(?i)^(site|microgrid|plant)=", r"\1-", text)
    text = re.sub(r"(\.[A-Za-z]\w{1,9})+$|(?<![^\W_])\d[\d_T:-]{5,}Z?", "", text)
    return re.sub(r"[^\w=]+|_", "-", text.lower()).strip("-")
