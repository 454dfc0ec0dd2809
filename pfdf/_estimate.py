"""An estimate with its standard error, and figures written to the digits that they justify."""

import math
from dataclasses import dataclass

_MOST_DIGITS = 3
_DIGITS_WITH_UNKNOWN_ERROR = 2
# An error under this share of its value is far below the last digit shown, and is left out.
_LOST_IN_ROUNDING = 1e-4
# A value whose error is so many times as large has no digit to show.
_LOST_IN_ERROR = 20


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error. It prints as ``0.0123 ± 0.0004``, always with one standard error."""

    value: float
    error: float

    def __mul__(self, factor: float) -> "Estimate":
        return Estimate(self.value * factor, self.error * abs(factor))

    def __str__(self) -> str:
        return with_error(self.value, self.error)


def figure(value: float, digits: int = _MOST_DIGITS) -> str:
    """Write a number to so many significant digits, with no exponent unless it is tiny."""
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value:g}"
    mantissa, _, exponent = f"{value:.{digits - 1}e}".partition("e")
    if int(exponent) < -4:
        return f"{mantissa}e{int(exponent)}"
    return f"{float(f'{mantissa}e{exponent}'):,.{max(0, digits - 1 - int(exponent))}f}"


def justified_digits(value: float, error: float) -> int:
    """Return the significant digits of a value down to the first digit of its error, from 1 to 3."""
    if math.isnan(error):
        return _DIGITS_WITH_UNKNOWN_ERROR
    if not (0 < error < math.inf and 0 < abs(value) < math.inf):
        return _MOST_DIGITS
    digits = math.floor(math.log10(abs(value))) - math.floor(math.log10(error)) + 1
    return min(max(digits, 1), _MOST_DIGITS)


def with_error(value: float, error: float) -> str:
    """Write an estimate and its standard error."""
    if _LOST_IN_ERROR * abs(value) < error < math.inf:
        value = 0.0
    text = figure(value, justified_digits(value, error))
    if not _LOST_IN_ROUNDING * abs(value) < error < math.inf:
        return text
    mantissa, tiny, exponent = text.partition("e")
    scaled = error / 10.0 ** int(exponent or 0)
    spread = figure(scaled, 1) if scaled >= 1e-4 or scaled < 1e-7 else f"{scaled:.{-math.floor(math.log10(scaled))}f}"
    return f"({mantissa} ± {spread})e{exponent}" if tiny else f"{text} ± {spread}"
