"""Dask preloads this in local workers, so that they log as the command that started them does."""

from flows.runtime.environment import configure_logging

configure_logging(verbose=False)
