"""Numbers, dates and users' text, as a page and its sentences write them."""

import math
import re
from typing import Any

import pandas as pd

_LONGEST_LABEL, _LONGEST_NAME = 120, 60


def label(text: Any, most: int = _LONGEST_LABEL) -> str:
    """The user's text on one line, and short enough that no table can swell the page."""
    line = "" if pd.isna(text) else re.sub(r"[\x00-\x1f\x7f]+", " ", str(text))
    return line if len(line) <= most else f"{line[: most - 1]}…"


def quoted(text: str) -> str:
    return f"“{label(text, _LONGEST_NAME)}”"


def number(value: Any, form: str | None = None) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if value is None or isinstance(value, str) or not math.isfinite(value):
        return value if isinstance(value, str) else "–"
    if form is None:
        size = abs(value)
        form = ",.0f" if isinstance(value, int) or size >= 1000 else ".2f" if size >= 0.1 or not size else ".2g"
    sign = "+" * form.startswith("+")
    return format(value, f"{sign}z{form.removeprefix(sign)}").replace("-", "−")


def percent(share: float) -> str:
    """Never 0% or 100% for what is not."""
    return (
        "<0.1%"
        if 0 < share < 0.001
        else ">99.9%"
        if 0.999 < share < 1
        else f"{100 * share:.1f}".removesuffix(".0") + "%"
    )


def about(share: float) -> str:
    """In whole percent, except near the ends."""
    return f"{share:.0%}" if 0.02 <= share <= 0.98 else percent(share)


def change(ratio: float) -> str:
    """+40%, −35%, or from double on ×2.5."""
    if ratio >= 2:
        return f"×{ratio:,.1f}" if ratio < 10 else f"×{ratio:,.0f}"
    return number(max(ratio - 1, -0.99), "+.0%")


def counted(count: float, noun: str) -> str:
    plural = noun[:-1] + "ies" if noun.endswith("ry") else noun + "s"
    return f"{count:,.0f} {noun if round(count) == 1 else plural}"


def roughly(value: float) -> float:
    """To the three digits that a forecast deserves."""
    return float(f"{value:.3g}")


def money(amount: float, currency: str = "", sign: bool = False, places: int | None = None) -> str:
    """In whole units, but for small sums, unless `places` are given. A symbol goes before it, and a code after."""
    if not math.isfinite(amount):
        return "–"
    if places is None:
        places = 0 if abs(amount) >= 100 or amount == round(amount) else 2
    digits = number(abs(amount), f",.{places}f")
    text = f"{digits}\u00a0{currency}" if currency[-1:].isalpha() else f"{currency}{digits}"
    return ("−" if round(amount, places) < 0 else "+" * sign) + text


def exact_money(amount: float, currency: str = "") -> str:
    """To the cent, or to the thousandth where that is exact, as for dinars and for prices of fuel."""
    has_thousandths = abs(amount - round(amount, 3)) < 1e-7 < abs(amount - round(amount, 2))
    return money(amount, currency, places=3 if has_thousandths else 2)


def unit_price(price: float, currency: str = "") -> str:
    """As `exact_money`, but a price under ten cents keeps three digits."""
    if 0 < abs(price) < 0.1 and abs(price - round(price, 3)) > 1e-7:
        return money(price, currency, places=2 - math.floor(math.log10(abs(price))))
    return exact_money(price, currency)


def quantity(units: float) -> str:
    return number(units, ",.3f").rstrip("0").rstrip(".")


def rate(value: float) -> str:
    return number(value, ",.0f" if value >= 10 or not value else ".1f" if value >= 1 else ".2g")


def joined(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def verb(count: int, one: str, many: str) -> str:
    return one if count == 1 else many


def day(moment: pd.Timestamp) -> str:
    return f"{moment.day} {moment:%b %Y}"


def moment(time: Any, length: float) -> str:
    """As exactly as suits a window of this length."""
    if not isinstance(time, pd.Timestamp):
        return f"{round(time, 3 - math.floor(math.log10(length))):.15g}"
    return day(time) + (f" {time:%H:%M}" if length < 7 * 86400 else "")
