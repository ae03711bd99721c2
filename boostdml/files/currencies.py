"""Amounts whose currency is written in letters, as in USD 9.99, R$ 9,99 or 99 kr."""

from __future__ import annotations

import re
from collections.abc import Sequence

from boostdml.files.cells import Cell

# A list, because any three letters would also take the plans "PRO 10" and "100 GBs" for money.
_CODES = (
    "AED ARS AUD BDT BGN BRL CAD CHF CLP CNY COP CZK DKK EGP EUR GBP HKD HUF IDR ILS INR ISK JPY "
    "KES KRW MXN MYR NGN NOK NZD PEN PHP PKR PLN RMB RON RUB SAR SEK SGD THB TRY TWD UAH USD VND "
    "ZAR"
)
_NAME = "|".join([*_CODES.split(), r"(?:US|CA?|AU?|NZ|HK|MX|NT|R|S)\$", r"kr\.?", "zł", "Kč"])
_AMOUNT = r"[-+−(]?[$€£¥₹]?\d(?:[\d.,'’\s]*\d)?\)?"
_NAMED = re.compile(rf"([-−]?)({_NAME})\s?({_AMOUNT})|({_AMOUNT})\s?({_NAME})", re.IGNORECASE)
_CENTS = re.compile(r"[.,]\d\d\)?$")


def split(values: Sequence[Cell]) -> tuple[list[Cell], list[str]]:
    """Each value without its currency, and that currency. Other values stay, beside a blank."""
    found = [_NAMED.fullmatch(each) if isinstance(each, str) else None for each in values]
    amounts = [
        value if each is None else each[4] or each[1] + each[3]
        for value, each in zip(values, found, strict=True)
    ]
    return amounts, ["" if each is None else (each[2] or each[5]).upper() for each in found]


def look_like_prices(amounts: Sequence[Cell], names: Sequence[str]) -> bool:
    """One currency, with cents. Anything less may be categories, as PHP 7.4 and PHP 8.1 are."""
    named = [str(amount) for amount, name in zip(amounts, names, strict=True) if name]
    return len(set(names) - {""}) == 1 and any(map(_CENTS.search, named))
