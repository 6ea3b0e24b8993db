"""The words that people use in column names. They only propose; physics has the last word."""

from pcsindy_core.devices import KINDS


def _by_word(words: dict[str, str]) -> dict[str, str]:
    return {word: meaning for meaning, listed in words.items() for word in listed.split()}


MEANINGS = _by_word(
    {
        "other": "apparent pf factor vd id iq dc soc temp temperature digital error locked energy "
        "resampled sag swell lstate dq mech mechanical thd kwh mwh kva mva rated rating nominal "
        "limit max min available loss losses scheinleistung irradiance",
        "in_service": "breaker brk bkr cb gcb 52a service inservice online running "
        "leistungsschalter schalter interruptor disjoncteur",
        "status": "stat status sf flags statword",
        "rocof": "rocof dfreq dfrq",
        "setpoint": "set setpoint sp ref reference pset pref psp cmd command target star soll "
        "sollwert consigna consigne",
        "v_q": "vq uq",
        "frequency": "f freq frequency fq frq omega ω speed frequenz netzfrequenz frecuencia "
        "fréquence frequence frequenza frequência frequencia frekvens frequentie",
        "reactive_power": "q reactive qe qout qmeas qgen qac qg blindleistung reactiva réactive "
        "reattiva",
        "active_power": "p power pwr pow active pe pel pelec pout pmeas pgen pac pg ptot psum pinv "
        "leistung wirkleistung potencia potência puissance potenza activa attiva vermogen effekt",
        "current": "i current curr cur strom corriente courant corrente",
        "voltage": "v u volt voltage spannung tension tensión tensione tensão voltaje",
        "magnitude": "m mag magn magnitude rms amplitude ampl abs betrag modulus módulo modulo",
        "angle": "ang angle theta θ δ phi φ arg winkel angulo ángulo phaseangle",
        "real": "re real realteil",
        "imaginary": "im imag imaginary imaginärteil",
        "deviation": "dev deviation delta δf offset abweichung",
        "controller": "controller ctrl control internal rotor",
        "terminal": "terminal",
        "filler": "phase ph phasor seq sequence meas measured value out output point word total "
        "tot sum electrical electric part of ac 3ph rpm pct percent",
    }
)

# Each is a complete set of phases, in its usual order.
PHASE_SETS = tuple(
    tuple(names.split("/"))
    for names in (  # noqa: SIM905
        "a/b/c r/y/b r/s/t u/v/w x/y/z 1/2/3 l1/l2/l3 an/bn/cn rn/yn/bn rn/sn/tn l1n/l2n/l3n "
        "1n/2n/3n red/yellow/blue "
        "ab/bc/ca ry/yb/br rs/st/tr uv/vw/wu 12/23/31 l12/l23/l31 l1l2/l2l3/l3l1"
    ).split()
)
LINE_PAIRS = frozenset(tag for phases in PHASE_SETS[-7:] for tag in phases)
POSITIVE_SEQUENCE = frozenset(("pos", "positive"))
# The neutral, and the sequences that carry no power.
NOT_PHASES = frozenset(("n", "0", "neutral", "neut", "residual", "zero", "neg", "negative"))
PHASE_TAGS = frozenset(tag for phases in PHASE_SETS for tag in phases).union(
    POSITIVE_SEQUENCE, NOT_PHASES
)

CONVERTERS = (
    *("battery", "batt", "bat", "bess", "ess", "storage", "inverter", "inv", "converter", "conv"),
    *("pcs", "vsc", "batterie", "speicher", "wechselrichter", "bateria", "batería", "inversor"),
)
# What a device's name says it is.
OWNERS = _by_word(
    {
        "load": "load loads demand consumption consumer aux auxiliary building house last carga "
        "verbrauch consumo",
        "network": "grid mains utility feeder line tie pcc poi import export net site netz",
        **{kind: device.name_words for kind, device in KINDS.items()},
        "unit": f"{' '.join(CONVERTERS)} der unit gen generator",
    }
)
