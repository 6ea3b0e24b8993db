"""Runs in an interpreter that has ANDES: steps of load on machines from `.dyr` records.

Reads a JSON list of cases, each with `machines` (MBASE, MW and records; their buses count from 1)
and `step_mw`. Prints a JSON list of the deepest changes of their common speed, in pu.
"""

import json
import sys
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

import andes
import numpy as np
from andes.io import psse

SYSTEM_MVA, LOAD_BUS, STEP_S, END_S = 100, 99, 1.0, 13.0


def deepest_pu(machines, step_mw, folder):
    system = andes.System(no_output=True, default_config=True)
    system.add("Bus", {"idx": LOAD_BUS})
    for bus, (mbase, power_mw, _) in enumerate(machines, 1):
        system.add("Bus", {"idx": bus})
        system.add("Line", {"bus1": bus, "bus2": LOAD_BUS, "x": 0.04 * SYSTEM_MVA / mbase})
        source = {"bus": bus, "subidx": 1, "Sn": mbase, "p0": power_mw / SYSTEM_MVA, "xs": 0.2}
        system.add("Slack" if bus == 1 else "PV", source)
    load_pu = sum(power_mw for _, power_mw, _ in machines) / SYSTEM_MVA
    system.add("PQ", {"idx": "load", "bus": LOAD_BUS, "p0": load_pu})
    step = {"model": "PQ", "dev": "load", "src": "Ppf", "attr": "v", "method": "+"}
    system.add("Alter", step | {"t": STEP_S, "amount": step_mw / SYSTEM_MVA})
    (records := folder / "case.dyr").write_text("".join(text for *_, text in machines))
    assert psse.read_add(system, str(records))
    system.PQ.config.p2p, system.PQ.config.p2z = 1, 0
    system.setup()
    assert system.TurbineGov.n == len(machines)
    system.TDS.config.tf, system.TDS.config.no_tqdm = END_S, 1
    assert system.PFlow.run() and system.TDS.run()
    speeds = system.dae.ts.x[:, system.GENCLS.omega.a]
    change = np.average(speeds, axis=1, weights=system.GENCLS.M.v) - 1
    return float(change[np.abs(change).argmax()])


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch, redirect_stdout(sys.stderr):
        found = [deepest_pu(**case, folder=Path(scratch)) for case in json.load(sys.stdin)]
    print(json.dumps(found))
