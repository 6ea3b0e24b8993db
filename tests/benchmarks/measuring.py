"""Measures a whole `pcsindy run`: its time, and the CPU time and memory of all its processes."""

import os
import time
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import psutil

from flows.runtime.supervisor import python_module
from tests.support.runs import Command


@dataclass(frozen=True)
class Measured:
    wall_s: float
    cpu_s: float
    # The run's own process and the Prefect server: all but the Dask workers.
    coordinator_cpu_s: float
    peak_mb: float

    def __str__(self):
        return f"{self.wall_s:.1f} s ({self.cpu_s:.1f} s of CPU, peak {self.peak_mb:.0f} MB)"


def measure(fleet, workspace, *options, code=None, cores=None):
    """`code` is a folder with another version. `cores` confines the run to so many."""
    # Looking costs CPU time, which only a run on all cores has to share.
    every_s = 2 if cores else 0.25
    command = [*python_module("flows"), "run", fleet, "-w", workspace, *options]
    env = {"PYTHONPATH": str(code)} if code else {}
    allowed = sorted(os.sched_getaffinity(0))[:cores]
    cpu_s, workers, peak_mb = {}, set(), 0.0
    began = time.perf_counter()
    log = workspace.with_suffix(".log")
    with Command(command, log, env, preexec_fn=lambda: os.sched_setaffinity(0, allowed)) as run:
        top = psutil.Process(run.process.pid)
        while top.status() != psutil.STATUS_ZOMBIE:
            with suppress(psutil.Error, OSError, IndexError):
                for process in (top, *top.children(recursive=True)):
                    cpu_s[process.pid] = sum(process.cpu_times()[:2])
                    status = Path(f"/proc/{process.pid}/status").read_text()
                    peak_mb = max(peak_mb, int(status.split("VmHWM:")[1].split()[0]) / 1024)
                    if any("from multiprocessing." in part for part in process.cmdline()):
                        workers.add(process.pid)
            time.sleep(every_s)
        # Until it is waited for, an ended process still shows its whole CPU time.
        cpu_s[top.pid] = sum(top.cpu_times()[:2])
        wall_s = time.perf_counter() - began
    assert run.process.returncode == 0, run.output
    assert "warning" not in run.output, run.output
    coordinator_s = sum(spent for pid, spent in cpu_s.items() if pid not in workers)
    return Measured(wall_s, sum(cpu_s.values()), coordinator_s, peak_mb)
