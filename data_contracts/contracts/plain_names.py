"""Names for places that take only plain characters: paths, HTML and MLflow keys."""

import hashlib
import re

_MAX_LENGTH = 60


def plain_name(name: str) -> str:
    """The name itself if it is plain; else a plain likeness that no other name shares."""
    plain = re.sub(r"[^A-Za-z0-9_-]", "_", name)[:_MAX_LENGTH]
    if plain == name:
        return plain
    return f"{plain}-{hashlib.sha256(name.encode()).hexdigest()[:8]}"
