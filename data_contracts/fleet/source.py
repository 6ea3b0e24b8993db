"""The fleet file's sources: where an archive lies, and how it tells the time."""

from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from data_contracts.fleet.sql import SqlSpec, check_database_url, is_database_url
from data_contracts.formats.options import TimeSpec
from data_contracts.names import choose
from data_contracts.section import Name, Section


class Source(Section):
    """A set of archive files, or a table, with one layout and one clock."""

    path: Annotated[str, Field(min_length=1)]
    """A file, folder or glob relative to the fleet file, an fsspec URL, or a SQLAlchemy URL."""
    name: Name | None = None
    """Lets a channel choose this source when several have a column of the same name."""
    format: str | None = None
    """Recognised from the content if left out."""
    time: TimeSpec = TimeSpec()
    decimal: Literal[".", ","] | None = None
    """The decimal mark, for text in which 1,234 could be read either way."""
    sheet: str | None = None
    """The worksheet to read, for a workbook with several."""
    sql: SqlSpec | None = None
    """The table to read, if `path` is a database's URL."""

    @model_validator(mode="after")
    def _check_database(self) -> Self:
        if self.sql is not None:
            check_database_url(self.path)
            if self.format or self.sheet:
                raise ValueError("format and sheet do not apply to a database; remove them")
        elif is_database_url(self.path) and "#" not in self.path:  # with one, it names a sample
            raise ValueError("path is a database's URL, so add sql: {table: NAME}")
        return self

    @field_validator("format")
    @classmethod
    def _known_format(cls, name: str | None) -> str | None:
        if name is None or name == "auto":
            return None
        # The readers are slow to import, and most fleet files name no format.
        from data_contracts.formats.registry import names_by_spelling

        names = names_by_spelling()
        return names[choose(name.lower().replace("_", "-"), names, "format")]
