"""A recipient's URL, with the environment's values in place of each ${NAME}."""

import os
import re
from urllib.parse import quote

_VARIABLE = re.compile(r"\$\{(\w+)\}")
# The user and password before a host, or in the query.
_CREDENTIALS = re.compile(
    r"(?<=://)[^/?]*:[^/?]*(?=@)|(?<=[?&])(?:user|pass|password)=[^&]*", re.IGNORECASE
)
_ENCODED = re.compile(r"(?:[^%/?#@:\s]|%[0-9A-Fa-f]{2})*")


def unset_variable(url: str) -> str | None:
    return next((name for name in _VARIABLE.findall(url) if not os.environ.get(name)), None)


def expansions(url: str) -> list[str]:
    """The URL with its credentials percent-encoded.

    Earlier releases left that to the user. So a value that looks encoded is first tried as it is.
    """
    spans = [match.span() for match in _CREDENTIALS.finditer(url)]

    def expanded(keeps_encoded: bool) -> str:
        def value_of(match: re.Match[str]) -> str:
            value = os.environ[match[1]]
            is_kept = keeps_encoded and "%" in value and _ENCODED.fullmatch(value)
            if is_kept or not any(start <= match.start() < end for start, end in spans):
                return value
            if "?" in url[: match.start()]:  # Apprise decodes the query's credentials twice
                value = value.replace("%", "%25")
            return quote(os.fsencode(value), safe="")

        return _VARIABLE.sub(value_of, url)

    return list(dict.fromkeys([expanded(True), expanded(False)]))
