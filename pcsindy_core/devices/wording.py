"""Laws and parameters as people read them."""

from collections.abc import Mapping
from typing import NamedTuple

from pcsindy_core.devices import device_for
from pcsindy_core.devices.base import Parameter
from pcsindy_core.devices.gfm import GridForming
from pcsindy_core.devices.terms import LIBRARY
from pcsindy_core.signals import Der

PLL = (
    "a phase-locked loop follows the bus's angle through a PI controller",
    "dθ/dt = Kp·v_q + Ki·∫v_q",
)


class LawText(NamedTuple):
    """A law as a sentence, and as an equation with its values."""

    words: str
    equation: str


def parameters_of(der: Der) -> dict[str, Parameter]:
    """Every parameter that this DER may have, by name, with its plain title and unit."""
    return device_for(der).every_parameter


def describe_frequency_law(der: Der, law: str, values: Mapping[str, float]) -> LawText:
    """An assessment's `law` in a sentence, and as an equation with the values that are known."""
    device = device_for(der)
    words, equation = PLL
    if isinstance(device, GridForming):
        by_label = LIBRARY | {term.label or name: term for name, term in device.library.items()}
        names = [name for name in law.split(" + ") if name in by_label] or device.required_terms
        words = "; ".join(by_label[name].words for name in names)
        equation = f"Pset − P = {' + '.join(by_label[name].symbols for name in names)}"
    known = [
        f"{one.symbol} = {values[name]:.4g} {one.unit}"
        for name, one in device.every_parameter.items()
        if name in values and _stands_in(one.symbol, equation)
    ]
    return LawText(f"{words[0].upper()}{words[1:]}.", ",  ".join([equation, *known]))


def _stands_in(symbol: str, equation: str) -> bool:
    apart = equation.translate(str.maketrans(dict.fromkeys("·/()⌊⌋", " "))).split()
    return symbol in apart or f"2{symbol}" in apart
