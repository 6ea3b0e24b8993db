"""What every section of the fleet file shares."""

import unicodedata
from typing import Annotated

from pydantic import (
    AfterValidator,
    BaseModel,
    ConfigDict,
    Field,
)


def _check_name(name: str) -> str:
    if not name.strip():
        raise ValueError("a name must hold text")
    if odd := next((character for character in name if not character.isprintable()), None):
        what = unicodedata.name(odd, "line break or control character").lower()
        what += ", as inside some emoji" * (odd == "\u200d")
        raise ValueError(f"a name cannot hold a {what} (U+{ord(odd):04X}); remove it")
    return name


Name = Annotated[str, Field(max_length=200), AfterValidator(_check_name)]
Positive = Annotated[float, Field(gt=0)]
Columns = str | Annotated[list[str], Field(min_length=1, max_length=3)]


class Section(BaseModel):
    model_config = ConfigDict(
        extra="forbid",
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        use_attribute_docstrings=True,
    )


def as_list(columns: str | list[str] | None) -> list[str]:
    return [columns] if isinstance(columns, str) else list(columns or ())
