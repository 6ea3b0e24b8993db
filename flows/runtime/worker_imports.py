"""Importing this makes a process ready to be a local Dask worker, or to be forked into some."""

import importlib
import os

from flows.runtime.environment import collecting_no_garbage, configure_logging, reuse_freed_memory

# Where cores are short, the coordinator and Prefect's server go first: every worker waits on them.
os.nice(5)
configure_logging(verbose=False)
reuse_freed_memory()
with collecting_no_garbage():
    for name in ("flows.fleet_flow", "flows.runtime.dask_runner"):
        importlib.import_module(name)
