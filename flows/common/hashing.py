"""Short, stable names for settings and contents."""

import hashlib
import json


def digest(value: object) -> str:
    """A hash of a JSON-like value that is the same in every process and version."""
    text = json.dumps(value, sort_keys=True, default=str)
    return hashlib.sha256(text.encode()).hexdigest()[:16]
