"""Files behind an fsspec URL. Whatever goes wrong on the way to one is a TransportError."""

import glob
import hashlib
import html
import re
import tempfile
import time
from collections.abc import Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from datetime import datetime
from email.utils import parsedate_to_datetime
from pathlib import Path
from typing import IO, Any
from urllib.parse import quote, unquote, urlsplit

from data_contracts.credentials import redact
from data_contracts.errors import AccessError, ArchiveError, TransportError
from data_contracts.formats.grouping import is_clutter

# Size in bytes, and a number that changes with the content: the time of last change in ns.
Stat = tuple[int, int]

_EXTRAS = {"s3": "s3", "http": "http", "https": "http"}
_HTTP_SILENCE_S = 60
_HTTP_REQUESTS_AT_ONCE = 4
# Last-Modified counts whole seconds, so a file this fresh may change again under the same date.
_UNSETTLED_S = 2
_HTTP_REFUSALS = (401, 403, 404, 410)


def is_url(path: str) -> bool:
    return bool(re.match(r"[A-Za-z][\w+.-]+://", path))


def remote_matches(pattern: str) -> dict[str, Stat]:
    """The files that a URL of a file, folder or glob stands for."""
    filesystem, path = _filesystem(pattern)
    with _transport(f"{pattern}: it cannot be listed"):
        if _is_http(pattern):
            return _http_matches(filesystem, path)
        with suppress(FileNotFoundError):
            if (info := filesystem.info(path))["type"] == "file":
                return {pattern: _stat(info)}
        files = _listed(filesystem, path, glob.has_magic(path))
    # Some file systems leave the host out of their paths.
    prefix = pattern[: pattern.rindex(path)] if path in pattern else None
    return {
        filesystem.unstrip_protocol(name) if prefix is None else prefix + name: _stat(info)
        for name, info in files.items()
    }


def remote_stat(url: str) -> Stat | None:
    """None if there is no such file."""
    filesystem, path = _filesystem(url)
    if _is_http(url):
        return _http_stat(filesystem, path)
    with _transport(f"{url}: it cannot be reached"), suppress(FileNotFoundError):
        return _stat(filesystem.info(path))
    return None


def download(url: str, target: Path) -> None:
    filesystem, path = _filesystem(url)
    with _transport(f"{url}: it cannot be fetched"):
        filesystem.get_file(path, str(target))


def open_remote(url: str) -> IO[bytes]:
    """For a look at the start of a file. A reader may take a later failure for damage."""
    filesystem, path = _filesystem(url)
    with _transport(f"{url}: it cannot be fetched"):
        if not _is_http(url):
            return filesystem.open(path, "rb")
        # Many servers cannot send a range of bytes, and readers seek.
        copy = tempfile.TemporaryFile()  # noqa: SIM115  (the caller closes it)
        filesystem.get_file(path, copy)
        copy.seek(0)
        return copy


@contextmanager
def _transport(what: str) -> Iterator[None]:
    """Each client library has errors of its own, and few of them are OSErrors."""
    try:
        yield
    except Exception as error:
        cause = error.__cause__ if _is_disguised(error) and error.__cause__ else error
        status = getattr(cause, "status", None)
        refused = isinstance(cause, FileNotFoundError | PermissionError) or status in _HTTP_REFUSALS
        detail = f"HTTP status {status}" if status else f"{type(cause).__name__}: {cause}"
        # The cause may quote a URL with its credentials, so it stays out of tracebacks.
        raise (AccessError if refused else TransportError)(redact(f"{what} ({detail})")) from None


def _is_disguised(error: Exception) -> bool:
    """fsspec reports any failure of an HTTP request as a missing file."""
    cause = error.__cause__
    return (
        isinstance(error, FileNotFoundError)
        and cause is not None
        and not type(cause).__module__.startswith("botocore")
        and getattr(cause, "status", None) not in (404, 410)
    )


def _filesystem(url: str) -> tuple[Any, str]:
    import fsspec

    try:
        options = _http_options() if _is_http(url) else {}
        return fsspec.url_to_fs(url, use_listings_cache=False, **options)
    except ImportError as error:
        extra = _EXTRAS.get(url.partition(":")[0])
        fix = f"install pcsindy with its {extra} extra" if extra else str(error)
        raise AccessError(f"{redact(url)}: this kind of URL needs another package; {fix}") from None
    except ValueError as error:
        raise ArchiveError(redact(f"{url}: {error}")) from None
    except Exception as error:  # FTP and SFTP connect at once
        raise TransportError(redact(f"{url}: it cannot be reached ({error})")) from None


def _listed(filesystem: Any, path: str, is_glob: bool) -> dict[str, Mapping[str, Any]]:
    entries = filesystem.glob(path, detail=True) if is_glob else {path: {}}
    files = {}
    for name, info in entries.items():
        if info.get("type") == "file":
            files[name] = info
            continue
        for inner, inner_info in filesystem.find(name, detail=True).items():
            if not any(map(is_clutter, inner[len(name) :].strip("/").split("/"))):
                files[inner] = inner_info
    return {name: info for name, info in files.items() if not is_clutter(name)}


def _stat(info: Mapping[str, Any]) -> Stat:
    changed = info.get("LastModified") or info.get("mtime") or info.get("last_modified") or 0
    seconds = changed.timestamp() if isinstance(changed, datetime) else changed
    modified_ns = round(seconds * 1e9) if isinstance(seconds, int | float) else 0
    if tag := info.get("ETag") or info.get("modify"):
        # Object stores keep whole seconds; the tag tells apart two writes within one.
        modified_ns += int(hashlib.sha256(str(tag).encode()).hexdigest(), 16) % 1_000_000
    # With nothing to go by, the file counts as touched, and its content decides.
    return int(info.get("size") or 0), modified_ns or time.time_ns()


def _is_http(url: str) -> bool:
    return url.startswith(("http://", "https://"))


def _http_options() -> dict[str, Any]:
    from aiohttp import ClientTimeout
    from fsspec.config import conf

    # The default limits a whole request to five minutes, which a large file would never meet.
    timeout = ClientTimeout(sock_connect=_HTTP_SILENCE_S, sock_read=_HTTP_SILENCE_S)
    configured = (conf.get("http", {}) | conf.get("https", {})).get("client_kwargs", {})
    return {"client_kwargs": {"timeout": timeout} | configured}


def _http_matches(filesystem: Any, url: str) -> dict[str, Stat]:
    """An index page gives names alone, so each file is asked for its size and date."""
    root = re.sub(r"[^/]*[*\[].*", "", url) if re.search(r"[*\[]", url) else url
    # fsspec's own search takes a server that is down for an empty folder.
    if (info := _http_info(filesystem, root)) is None:
        return {}
    is_glob = root != url
    if not is_glob and not url.endswith("/") and not str(info.get("url")).endswith("/"):
        return {url: _dated_stat(info)}
    names = _linked_files(filesystem, root, url[len(root) :])
    if not names and (encoded := _encoded(root)) != root:  # absolute links spell the folder so
        names = _linked_files(filesystem, encoded, url[len(root) :])
    with ThreadPoolExecutor(_HTTP_REQUESTS_AT_ONCE) as pool:
        stats = pool.map(lambda name: _http_stat(filesystem, name), names)
        return {name: stat for name, stat in zip(names, stats, strict=True) if stat}


def _linked_files(filesystem: Any, root: str, pattern: str) -> list[str]:
    """The files under `root` that the glob, or a folder that it matches, stands for.

    A link may percent-encode its name, and so may the glob. Each file keeps its link's spelling.
    """
    from fsspec.utils import glob_translate

    # In a URL, ? starts the query.
    spellings = {
        each.rstrip("/").replace("?", "[?]") or "*" for each in (pattern, unquote(pattern))
    }
    matches = re.compile("|".join(f"(?:{glob_translate(each)})" for each in spellings)).match
    depth = None if "**" in pattern else pattern.rstrip("/").count("/") + 1
    start = len(root.rstrip("/")) + 1
    found: list[str] = []
    for link, info in filesystem.find(root, depth, withdirs=True, detail=True).items():
        name = _link_name(link[start:])
        if name and (matches(name) or matches(link[start:].rstrip("/"))):
            is_file = info["type"] == "file"
            found += [link] if is_file else filesystem.find(link)
    names = {html.unescape(link): _link_name(link[start:]) for link in found}
    return [
        url for url, name in names.items() if name and not any(map(is_clutter, name.split("/")))
    ]


def _link_name(link: str) -> str:
    """The path that a link stands for; empty for a button of the index page, which has a query."""
    return "" if "?" in link else unquote(html.unescape(link)).removeprefix("./").rstrip("/")


def _encoded(url: str) -> str:
    parts = urlsplit(url)
    return parts._replace(path=quote(unquote(parts.path))).geturl()


def _http_info(filesystem: Any, url: str) -> Mapping[str, Any] | None:
    try:
        return filesystem.info(url)
    except FileNotFoundError as error:
        if _is_disguised(error):
            raise
        return None


def _http_stat(filesystem: Any, url: str) -> Stat | None:
    try:
        info = _http_info(filesystem, url)
    except FileNotFoundError:
        info = {}  # it costs this file only: reading it will report the failure
    return None if info is None else _dated_stat(info)


def _dated_stat(info: Mapping[str, Any]) -> Stat:
    try:
        changed_s = parsedate_to_datetime(info.get("Last-Modified", "")).timestamp()
    except ValueError:
        changed_s = 0
    if abs(time.time() - changed_s) < _UNSETTLED_S:
        return _stat({"size": info.get("size")})
    return _stat({**info, "mtime": changed_s})
