"""Importing this makes a process ready to be a local Dask worker, or to be forked into some."""

import importlib

from flows.runtime.environment import collecting_no_garbage, configure_logging, reuse_freed_memory

configure_logging(verbose=False)
reuse_freed_memory()
with collecting_no_garbage():
    for name in ("flows.fleet_flow", "flows.runtime.dask_runner"):
        importlib.import_module(name)
