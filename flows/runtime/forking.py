"""Lets local workers share one set of imports, which takes seconds and most of their memory."""

import multiprocessing
import sys
from typing import Literal

from flows.runtime.environment import environment_with

WORKER_IMPORTS = "flows.runtime.worker_imports"
StartMethod = Literal["forkserver", "spawn"]
_VARIABLES = {
    # A folder called `flows` in the user's working directory must not shadow ours.
    "PYTHONSAFEPATH": "1",
    # Dask sets this too, but only after the imports have read it.
    "OMP_NUM_THREADS": "1",
}


def prepare_workers() -> StartMethod:
    """Begin their imports in the background if that is safe, and say how to start them."""
    # A process has one fork server for life, and an earlier one has an earlier environment.
    if sys.platform != "linux" or "multiprocessing.forkserver" in sys.modules:
        return "spawn"
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload([WORKER_IMPORTS])
    try:
        with environment_with(_VARIABLES):
            forkserver.ensure_running()
    except OSError:  # such as a temporary folder whose path is too long for a socket
        return "spawn"
    return "forkserver"
