"""How a value, its interval and its unit are written, wherever people read them."""

import math

Z_95 = 1.96
INTERVAL_HEADING = "± 95%"
INTERVAL_MEANING = f"± is a 95% interval: {Z_95} standard errors."


def with_interval(value: float, std_error: float | None) -> str:
    """The value ± half its 95% interval, both to the interval's second digit."""
    margin = Z_95 * (std_error or 0)
    if 0 < margin < math.inf:
        decimals = min(max(1 - math.floor(math.log10(float(f"{margin:.2g}"))), 0), 8)
        text = f"{value:,.{decimals}f} ± {margin:,.{decimals}f}"
    else:
        text = f"{value:,.5g}"
    return f"−{text[1:]}" if text.startswith("-") else text


def shown_unit(unit: str) -> str:
    """Nothing for a pure number, whose unit is 1."""
    return "" if unit == "1" else unit
