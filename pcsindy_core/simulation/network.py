"""The network as an admittance matrix, solved for the bus voltages."""

import numpy as np

from pcsindy_core.signals import ComplexArray
from pcsindy_core.simulation.excitation import Inputs
from pcsindy_core.simulation.microgrid import Microgrid


def admittance_matrix(microgrid: Microgrid) -> ComplexArray:
    """Y of the lines, the constant loads and the Norton impedances of the voltage sources."""
    matrix = np.zeros((microgrid.bus_count, microgrid.bus_count), complex)
    for line in microgrid.lines:
        if line.closed:
            ends = [line.from_bus - 1, line.to_bus - 1]
            matrix[np.ix_(ends, ends)] += np.array([[1, -1], [-1, 1]]) / line.impedance_pu
    for load in microgrid.loads:
        matrix[load.bus - 1, load.bus - 1] += np.conj(load.power_pu)
    for source in microgrid.sources:
        matrix[source.bus - 1, source.bus - 1] += source.coupling_admittance_pu
    if microgrid.grid_connected:
        matrix[0, 0] += 1 / microgrid.grid_impedance_pu
    return matrix


class Network:
    """Turns the currents injected at `source_buses` into bus voltages."""

    def __init__(self, microgrid: Microgrid, source_buses: list[int], grid_angle_rad: float):
        self._impedance = np.linalg.inv(admittance_matrix(microgrid))
        self._from_sources = self._impedance[:, np.array(source_buses) - 1]
        grid_current = np.exp(1j * grid_angle_rad) / microgrid.grid_impedance_pu
        self._from_grid = self._impedance[:, :1] * grid_current * microgrid.grid_connected
        self._pv_pu = np.zeros((microgrid.bus_count, 1))
        for plant in microgrid.pv:
            self._pv_pu[plant.bus - 1] += plant.power_pu

    def voltages(self, currents: ComplexArray, inputs: Inputs) -> ComplexArray:
        """Voltages (bus, time) from source currents (source, time)."""
        voltages = self._from_sources @ currents + self._from_grid * inputs.grid_voltage_pu
        # PV and the varying loads take their current from the voltage the bus has without them,
        # which keeps Kirchhoff's laws exact and needs no iteration.
        injected = self._pv_pu - inputs.load_variation_pu.conj()
        admittance = injected / (voltages.real**2 + voltages.imag**2)
        return voltages + self._impedance @ (admittance * voltages)
