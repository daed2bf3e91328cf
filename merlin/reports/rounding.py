"""Writing a value with as many digits as its error justifies."""

import math

_MOST_DIGITS = 15


def rounded(value: float, error: float, *others: float) -> list[str]:
    """The value and any others to the place of the error's second digit, then the error itself."""
    numbers = (value, *others, error)
    size = max((abs(n) for n in numbers if math.isfinite(n)), default=0.0)
    if not 0 < error < math.inf:
        return [f"{number + 0.0:.10g}" for number in numbers]
    place = _exponent(float(f"{error:.1e}")) - 1
    lead = _exponent(size)
    if lead - place >= _MOST_DIGITS - 2:  # an exact fit, whose error is that of rounding
        return [*(f"{number:.13g}" for number in numbers[:-1]), f"{error:.1e}"]
    power = 0 if -4 <= lead <= 6 and place <= 2 else lead
    suffix = f"e{power:+03d}" if power else ""

    def written(number: float) -> str:
        if not math.isfinite(number):
            return f"{number}"
        scaled = round(number / 10.0 ** max(power, -307), power - place)
        return f"{scaled + 0.0:.{max(power - place, 0)}f}{suffix}"

    return [written(number) for number in numbers]


def _exponent(number: float) -> int:
    return int(f"{number:.15e}".partition("e")[2])
