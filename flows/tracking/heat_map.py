"""Ξ as a picture for MLflow. Every run gets one, and Matplotlib would take ten times as long."""

import io
import math
from collections.abc import Mapping
from functools import lru_cache

from PIL import Image, ImageDraw, ImageFont

_FONT = ImageFont.load_default(size=15)
_CELL_WIDTH, _CELL_HEIGHT, _MARGIN, _TEXT_HEIGHT = 130, 30, 14, 20
_POSITIVE, _NEGATIVE = (178, 24, 43), (33, 102, 172)
_BLACK, _GREY, _LIGHT, _WHITE = ((level,) * 3 for level in (0, 128, 211, 255))
_LEGEND = "Red is positive, blue negative; the shade is logarithmic."
# Coefficients span many orders of magnitude; the shade runs from 0.01 to 10⁸.
_FAINTEST, _DECADES = -2.0, 10.0

Colour = tuple[int, ...]


def draw_heat_map(xi: Mapping[str, Mapping[str, float]], title: str) -> bytes:
    """A PNG of Ξ, which is given by term and then by equation."""
    equations = list(next(iter(xi.values())))
    left = 2 * _MARGIN + max(_lettering(term).width for term in xi)
    top = _MARGIN + 2 * _CELL_HEIGHT
    right = max(left + _CELL_WIDTH * len(equations), _MARGIN + _lettering(_LEGEND).width)
    bottom = top + _CELL_HEIGHT * len(xi)
    image = Image.new("RGB", (right + _MARGIN, bottom + _CELL_HEIGHT + _MARGIN), _WHITE)
    canvas = ImageDraw.Draw(image)
    _spell(image, title, _MARGIN, _MARGIN, _BLACK)
    image.paste(_GREY, (_MARGIN, bottom + _MARGIN), _lettering(_LEGEND))
    for column, equation in enumerate(equations):
        x = left + column * _CELL_WIDTH + (_CELL_WIDTH - _lettering(equation).width) // 2
        image.paste(_BLACK, (x, top - _TEXT_HEIGHT - 4), _lettering(equation))
    for row, (term, values) in enumerate(xi.items()):
        y = top + row * _CELL_HEIGHT
        image.paste(_BLACK, (left - _MARGIN - _lettering(term).width, y + 6), _lettering(term))
        for column, value in enumerate(values.values()):
            _draw_cell(image, canvas, left + column * _CELL_WIDTH, y, value)
    # With a palette it is a third of the size, and quicker to compress.
    image = image.quantize(method=Image.Quantize.FASTOCTREE)
    image.save(file := io.BytesIO(), "PNG", compress_level=1)
    return file.getvalue()


def _draw_cell(
    image: Image.Image, canvas: ImageDraw.ImageDraw, x: int, y: int, value: float
) -> None:
    box = (x, y, x + _CELL_WIDTH, y + _CELL_HEIGHT)
    if value == 0 or math.isnan(value):
        canvas.rectangle(box, outline=_LIGHT)
        return
    depth = min(max((math.log10(abs(value)) - _FAINTEST) / _DECADES, 0.08), 1.0)
    hue = _POSITIVE if value > 0 else _NEGATIVE
    canvas.rectangle(box, tuple(round(255 + (part - 255) * depth) for part in hue), _LIGHT)
    text = f"{value:.5g}"
    x += (_CELL_WIDTH - sum(_lettering(letter).width for letter in text)) // 2
    _spell(image, text, x, y + 6, _WHITE if depth > 0.6 else _BLACK)


def _spell(image: Image.Image, text: str, x: int, y: int, colour: Colour) -> None:
    for letter in text:
        image.paste(colour, (x, y), _lettering(letter))
        x += _lettering(letter).width


@lru_cache(maxsize=4096)
def _lettering(text: str) -> Image.Image:
    """The text as a mask. Rendering a font costs far more than pasting one."""
    mask = Image.new("L", (max(math.ceil(_FONT.getlength(text)), 1), _TEXT_HEIGHT))
    ImageDraw.Draw(mask).text((0, 0), text, 255, _FONT)
    return mask
