"""What the pool assesses. A new relation is a file here and a line in `relations_of`."""

from pcsindy_core.assessment.relations.base import Relation
from pcsindy_core.assessment.relations.frequency_droop import FrequencyDroop
from pcsindy_core.assessment.relations.grid_support import GridSupport
from pcsindy_core.assessment.relations.volt_watt import VoltWatt
from pcsindy_core.assessment.relations.voltage_droop import VoltageDroop
from pcsindy_core.devices.grid_support import FREQUENCY_WATT, VOLT_VAR
from pcsindy_core.signals import Der


def relations_of(der: Der) -> list[Relation]:
    """Those of which this kind of unit has the settings."""
    relations = [
        FrequencyDroop(der),
        VoltageDroop(der),
        GridSupport(der, FREQUENCY_WATT),
        GridSupport(der, VOLT_VAR),
        VoltWatt(der),
    ]
    return [relation for relation in relations if relation.applies]
