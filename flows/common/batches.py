"""Rows on their way between the warehouse and a worker, in batches that bound the memory."""

from collections.abc import Callable, Iterable, Mapping

import pyarrow as pa

# By the name of the table that they come from, or go to.
Tables = Mapping[str, pa.Table]
# Takes batches while the warehouse is open, and gives them back wherever they are needed.
BatchStore = Callable[[Iterable[Tables]], Iterable[Tables]]


def in_memory(batches: Iterable[Tables]) -> Iterable[Tables]:
    """Stores nothing, which suits work that is done before the transaction ends."""
    return batches
