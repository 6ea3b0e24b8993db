"""Recordings by others. They are not part of the project, and tests skip without them."""

from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[3] / "shared" / "data"
ANDES, FIELD = FOLDER / "andes", FOLDER / "field"
needed = pytest.mark.skipif(not FOLDER.is_dir(), reason="needs the outside data")
