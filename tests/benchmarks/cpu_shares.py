"""Runs a pcsindy command, and writes as JSON which packages its processor time went to.

    python -m tests.benchmarks.cpu_shares OUTPUT.json run FLEET ...

Each thread's time goes to the innermost frame on its stack that belongs to one of these packages.
So a library's import, and whatever it calls in turn, count as that library's.
"""

import atexit
import json
import sys
import threading
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

from flows.cli.app import main

FRAMEWORKS = ("prefect", "great_expectations", "mlflow")
PACKAGES = (*FRAMEWORKS, "flows", "data_contracts", "pcsindy_core")
INTERVAL_S = 0.02


def owner(frame):
    while frame is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package in PACKAGES:
            return package
        frame = frame.f_back
    return "other"


def sample(seconds):
    before = Counter()
    while True:
        time.sleep(INTERVAL_S)
        for thread, frame in sys._current_frames().items():
            with suppress(OSError):  # the thread has just ended
                now = time.clock_gettime(time.pthread_getcpuclockid(thread))
                seconds[owner(frame)] += max(now - before[thread], 0)
                before[thread] = now


if __name__ == "__main__":
    output, seconds = Path(sys.argv.pop(1)), Counter()
    threading.Thread(target=sample, args=[seconds], daemon=True).start()
    atexit.register(lambda: output.write_text(json.dumps(dict(seconds))))
    main()
