"""The currency and the unit that a header or a cell gives a price, such as "öre/kWh"."""

import re
from dataclasses import dataclass

from gridsettle.readers.tabular.words import with_prefixes_joined, words_of

PER_MWH = {"gwh": 1e-3, "mwh": 1.0, "kwh": 1e3, "wh": 1e6}
DOLLARS = "USD CAD AUD NZD SGD HKD TWD MXN ARS CLP COP UYU DOP JMD TTD BBD NAD"
CROWNS = "SEK NOK DKK ISK"
# Each name or sign of a currency, with the ISO 4217 codes that it may stand for.
WHOLE = {
    r"€|euros?": "EUR",
    r"\$|dollars?|pesos?": DOLLARS,
    r"£|pounds?": "GBP EGP GIP",
    r"kr|kronor|kroner": CROWNS,
    r"fr|sfr|franken|francs?": "CHF",
    r"¥|yen|yuan": "JPY CNY",
    r"₹|rs|rupees?": "INR PKR LKR NPR",
    r"₺|tl": "TRY",
    r"₩|won": "KRW",
    r"₴": "UAH",
    r"₽": "RUB",
    r"zl": "PLN",
    r"kc": "CZK",
    r"ft": "HUF",
    r"lei": "RON",
}
HUNDREDTHS = {
    r"¢|c|ct|cts|cents?|centimes?|centavos?|centimos?|centesimi": f"EUR CHF BRL ZAR {DOLLARS}",
    r"eurocents?|eurct|ceur|snt": "EUR",
    r"ore|oere|oren": CROWNS,
    r"rp|rappen": "CHF",
    r"p|pence": "GBP",
    r"gr|groszy?": "PLN",
    r"paise": "INR",
}
# The codes that are taken for a currency wherever they stand in a header, in any letter case.
OTHER_CODES = "EUR GBP CHF PLN CZK HUF RON BGN RSD UAH RUB TRY JPY CNY KRW INR BRL ZAR ILS"
CODES = f"{OTHER_CODES} {CROWNS} {DOLLARS}".split()
PREFIXED_DOLLARS = {"us": "USD", "a": "AUD", "au": "AUD", "nz": "NZD", "c": "CAD", "r": "BRL"}
PRICE = r"\w*(price|prices|preis|prijs|pris|prix|precio|prezzo|hinta)|lmp|lbmp|rrp|smp"
# Words that may stand within a price's unit, and say nothing of it.
FILLERS = (
    rf"{PRICE}|per|in|us|e|el|value|rate|cost|energy|spot|day|ahead|net|(ex|in)(c|cl)?|vat|tax"
)
SIGNS = "€$£¥₹₺₩₴₽¢"


@dataclass(frozen=True)
class PriceUnit:
    """What a text says of a price's unit.

    currencies: each word or sign that names one, with the codes that it may stand for.
    hundredths: whether it is in cents or the like; None if no currency is named.
    energy: the unit of energy that it is per, such as "mwh".
    strange: a word in the currency's place that is not understood.
    """

    currencies: dict[str, list[str]]
    hundredths: bool | None
    energy: str | None
    strange: str | None


def price_unit(text: str) -> PriceUnit:
    """Read a header, or a cell that names a unit or a currency."""
    text = with_prefixes_joined(text)
    in_unit = _tokens(_unit_phrase(text))
    words = (*words_of(text), *in_unit)
    currencies = {word.upper(): [word.upper()] for word in words if word.upper() in CODES}
    for code in re.findall(r"\b([A-Z]{3})\s*/", text):
        if not re.fullmatch(FILLERS, code.lower()) and not _codes(HUNDREDTHS, code.lower()):
            currencies[code] = [code]
    if prefixed := re.search(r"(?i)\b(us|au?|nz|c|r)\$", text):
        currencies[prefixed[0]] = [PREFIXED_DOLLARS[prefixed[1].lower()]]
        in_unit = [token for token in in_unit if token not in ("$", prefixed[1].lower())]
        text = text.replace(prefixed[0], " ")

    # Outside the unit, only signs and longer words count: "P" or "FR" may name something else.
    elsewhere = [token for token in _tokens(text) if len(token) > 2 or token in (*SIGNS, "ct")]
    hundredths = False
    strange = None
    for token in (*in_unit, *elsewhere):
        minor = _codes(HUNDREDTHS, token)
        hundredths |= bool(minor)
        if codes := minor or _codes(WHOLE, token):
            currencies[token] = codes
        elif token in in_unit and token.upper() not in currencies and not _is_filler(token):
            strange = strange or token
    per = re.search(r"(?i)[kmg]wh|(?<![a-z])wh(?![a-z])", text)
    energy = per[0].lower() if per else None
    return PriceUnit(currencies, hundredths if currencies else None, energy, strange)


def _unit_phrase(text: str) -> str:
    """Return the part of a text that is its unit: the words before "/kWh", or in brackets."""
    per = re.search(r"(?i)(/|per)?[\s_]*[kmg]?wh(?![a-df-z])", text)
    if not per:
        bracketed = re.findall(r"[(\[]([^)\]]*)[)\]]", text)
        named = [part for part in bracketed if any(map(_names_money, _tokens(part)))]
        return named[-1] if named else (text if len(_tokens(text)) == 1 else "")
    before = text[: per.start()]
    if opened := re.search(r"[(\[]([^)\]]*)$", before):
        return opened[1]
    tokens = _tokens(before)
    if not tokens:
        return ""
    is_prefixed = len(tokens) > 1 and re.fullmatch(r"k|m|mio|\d{3,}", tokens[-2])
    if per[1] == "/" or _names_money(tokens[-1]):
        return " ".join(tokens[-2:] if is_prefixed or tokens[-1] in SIGNS else tokens[-1:])
    return ""


def _tokens(text: str) -> list[str]:
    """Return the words, numbers and currency signs of a text, in order."""
    parts = re.split(f"([{SIGNS}])", text)
    return [token for part in parts if part for token in words_of(part) or [part] * (part in SIGNS)]


def _codes(names: dict[str, str], token: str) -> list[str]:
    return next((codes.split() for name, codes in names.items() if re.fullmatch(name, token)), [])


def _names_money(token: str) -> bool:
    return bool(_codes(WHOLE, token) or _codes(HUNDREDTHS, token) or token.upper() in CODES)


def _is_filler(token: str) -> bool:
    return bool(re.fullmatch(FILLERS, token)) or token in PER_MWH
