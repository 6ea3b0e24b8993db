"""The `sql` section of a source, whose `path` is then a SQLAlchemy URL."""

import re
from datetime import datetime
from typing import Annotated

from pydantic import Field

from data_contracts.section import Columns, Section

PASSWORD_VARIABLE = "PCSINDY_SQL_PASSWORD"

_DATABASE_URL = re.compile(
    r"(sqlite|postgres(ql)?|mysql|mariadb|mssql|oracle|\w+(?=\+))(\+\w+)?://"
)
_SECRET = re.compile(
    r"^[^/]*://[^/:@]*:.*@|[?&].*(password|passwd|pwd|secret|token)\w*(=|%3d)", re.I
)


class SqlSpec(Section):
    """A table or view of a database."""

    table: Annotated[str, Field(min_length=1)]
    """Its name, or SCHEMA.NAME."""
    key_column: Columns | None = None
    """For a long table: the columns that name a row's signal. Recognised if left out."""
    value_column: str | None = None
    """For a long table: its one column of values. Recognised if left out."""
    password_env: Annotated[str, Field(min_length=1)] | None = None
    """The environment variable that holds the password. PCSINDY_SQL_PASSWORD if left out."""
    look_back_s: Annotated[float, Field(ge=0, le=1e9)] = 3600
    """How far behind the newest row read so far a late or corrected row is still found."""
    since: datetime | None = None
    """Older rows are not read."""


def is_database_url(path: str) -> bool:
    return bool(_DATABASE_URL.match(path))


def check_database_url(url: str) -> None:
    """Raises ValueError, which never quotes the URL."""
    if not re.match(r"[\w+]+://", url):
        raise ValueError(
            "with sql, path must be a SQLAlchemy URL, such as postgresql://USER@HOST/DATABASE "
            "or sqlite:///FILE"
        )
    if _SECRET.search(url):
        raise ValueError(
            "a database's URL must not hold a password; put it in the environment variable "
            f"{PASSWORD_VARIABLE}, or in the one that sql.password_env names"
        )
