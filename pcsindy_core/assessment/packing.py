"""A segment's statistics as text, small enough to keep for good."""

import base64
import zlib
from typing import Any

import numpy as np

from pcsindy_core.assessment.means import Means
from pcsindy_core.assessment.records import Plain
from pcsindy_core.assessment.segments import SEGMENT_NS
from pcsindy_core.estimators.dynamics.spectra import Spectra
from pcsindy_core.estimators.field.trace import Sensor
from pcsindy_core.signals import NS_PER_S, FloatArray

_ABSENT = np.iinfo(np.int32).min
# Of the means that the topic "grid_support" stored.
_OLD_STEP_S = 0.5


def pack_means(means: Means) -> Plain:
    signals = {name: _pack(means.values[name], means.sensors[name]) for name in means.values}
    return {"step_s": means.step_s, "first": int(means.numbers[0]), "signals": signals}


def unpack_means(packed: Plain) -> Means:
    signals = packed["signals"].items()
    values = {
        name: _counts(base64.b64decode(text)) * noise / 2 for name, (text, noise, *_) in signals
    }
    numbers = packed["first"] + np.arange(len(next(iter(values.values()))))
    return Means(
        packed["step_s"], numbers, values, {name: Sensor(*one[1:]) for name, one in signals}
    )


def unpack_old_means(start_ns: int, packed: Plain) -> Means:
    """From a row of the topic "grid_support", which warehouse schemas 3 and 4 hold."""
    values = {
        n: _counts(base64.b85decode(text)) * noise / 2 for n, (noise, _, text) in packed.items()
    }
    step_ns = round(_OLD_STEP_S * NS_PER_S)
    numbers = start_ns // step_ns + np.arange(SEGMENT_NS // step_ns)
    return Means(
        _OLD_STEP_S, numbers, values, {n: Sensor(noise) for n, (noise, *_) in packed.items()}
    )


def _pack(values: FloatArray, sensor: Sensor) -> list[Any]:
    """Whole steps of half the noise, as differences whose high bytes are nearly all zero."""
    scaled = np.nan_to_num(values * 2 / sensor.noise).clip(-(2**30), 2**30)
    # Rounding the running sum keeps the angle that a frequency came from.
    counts = np.diff(np.round(np.cumsum(scaled)), prepend=0) if sensor.is_difference else scaled
    counts = np.where(np.isnan(values), _ABSENT, np.round(counts)).astype(np.int32)
    steps = np.diff(counts, prepend=np.int32(0))
    folded = ((steps << 1) ^ (steps >> 31)).astype("<u4")
    return [_text(folded.view(np.uint8).reshape(-1, 4).T), *sensor]


def _counts(packed: bytes) -> FloatArray:
    planes = np.frombuffer(zlib.decompress(packed), np.uint8).reshape(4, -1)
    folded = np.ascontiguousarray(planes.T).view("<u4")[:, 0]
    counts = np.cumsum(((folded >> 1) ^ -(folded & 1)).view(np.int32), dtype=np.int32)
    return np.where(counts == _ABSENT, np.nan, counts)


def pack_spectra(spectra: Spectra) -> Plain:
    """Roots keep a residual of a thousandth of the signal in half precision; products would not."""
    own = np.einsum("bii->bi", spectra.products).real
    sizes = np.sqrt(own).astype("<f4")
    roots = spectra.roots / (sizes[..., None] + 1e-30)
    # The real parts fill the lower triangle, and the imaginary ones the upper.
    folded = roots.real + np.tril(roots.imag, -1).swapaxes(1, 2)
    noise_shares = np.sqrt(spectra.noise / (own + 1e-60)).clip(max=100)
    halves = np.concatenate([folded, noise_shares[:, None]], axis=1).astype("<f2")
    bins = spectra.bins.round(2).tolist()
    return {
        "names": list(spectra.names),
        "bins": bins,
        "sizes": _text(sizes),
        "roots": _text(halves),
    }


def unpack_spectra(packed: Plain) -> Spectra:
    names, bins = tuple(packed["names"]), np.array(packed["bins"], float)
    sizes, halves = (
        np.frombuffer(zlib.decompress(base64.b64decode(packed[key])), kind).astype(float)
        for key, kind in (("sizes", "<f4"), ("roots", "<f2"))
    )
    sizes, halves = sizes.reshape(len(bins), -1), halves.reshape(len(bins), -1, len(names))
    folded = halves[:, :-1]
    roots = (np.tril(folded) + 1j * np.tril(folded.swapaxes(1, 2), -1)) * sizes[..., None]
    return Spectra(names, bins, roots @ roots.conj().swapaxes(1, 2), (halves[:, -1] * sizes) ** 2)


def _text(array: np.ndarray) -> str:
    # Noise repeats nothing but runs, so a search for longer matches would be wasted.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return base64.b64encode(packer.compress(array.tobytes()) + packer.flush()).decode()
