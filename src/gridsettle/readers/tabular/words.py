"""The words with which headers and cells name energy, its unit and its direction."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise

UNIT = r"[kmg]?(?:varh|var|wh|w)"
# Units of what a bill does not use.
OTHER_UNITS = (
    r"[km]?vah?|k?v|k?a|hz|pf|m3|ft3|[cm]cf|therms?|thm|[kmg]j|k?btu|l|litres?|liters?|gal|gallons?"
    r"|c|degc|f|degf|k?gco2e?"
)
# Only words that mean one direction whoever says them. "Delivered" and "out" depend on the speaker.
IMPORT = r"import(?:ed)?|offtake|withdrawal"
USE = (
    r"consumption|consumed|usage|(?:netz)?bezug|verbrauch|afname|verbruik|consommation|soutirage"
    r"|consumo|prelievo|prelevata|forbrukning|forbruk|forbrug|kulutus|zuzycie|pobor|spotreba|odber"
)
EXPORT = (
    r"export(?:ed)?|injection|injected|feedin|generation|generated|production|produced"
    r"|(?:netz)?einspeisung|erzeugung|rucklieferung|injectie|teruglevering|opwek(?:king)?"
    r"|immissione|immessa|produzione|generacion|inyeccion|vertido|vertida|excedentes?|injecao"
    r"|produktion|produksjon|inmatning|tuotanto|produkcja|vyroba"
)
DIAL = r"register|cumulative|index"
NEUTRAL = (
    r"reactive|active|energy|power|average|avg|mean|value|volume|quantity|reading|read|net|load"
    r"|demand|meter|interval|in"
)
WORDS = rf"(?:{IMPORT}|{USE}|{EXPORT}|{DIAL}|{NEUTRAL}){{0,5}}"
QUANTITY = re.compile(rf"{WORDS}?(?P<unit>{UNIT})?{WORDS}")
# Words that say no more than "value". They do not make a column the values unless it is declared.
PLAIN = re.compile(
    r"amount|total|data|electric|electricity|metered|measured|measurement|hourly|hh|p|q|e|of|per"
    r"|wert|werte|messwert|menge|energie|energia|leistung|wirkenergie|blindenergie|valeur|valor"
    r"|valore|waarde|varde|verdi|vaerdi|arvo|activa|attiva|reactiva|reattiva"
    rf"|{NEUTRAL}|{DIAL}|{UNIT}"
)
# As in "A- (kWh)" or "-kWh", where it names the direction.
MINUS = re.compile(r"^-\w|[A-Za-z]-\s*($|[(\[])")
SPELT_OUT = {"kilo": "k", "mega": "m", "giga": "g", "watts": "w", "watt": "w"}
MAX_QUANTITY_HEADER = 60


def _without_accents(text: str) -> str:
    decomposed = unicodedata.normalize("NFKD", text.replace("ø", "o").replace("ł", "l"))
    return "".join(letter for letter in decomposed if not unicodedata.combining(letter))


def with_prefixes_joined(text: str) -> str:
    """Close up a unit that is written like "K Wh" or "k_wh", which is not one of Wh."""
    return re.sub(r"(?i)(?<![a-z])([kmg])[ _](?=(wh?|varh?)(?![a-z]))", r"\1", text)


def words_of(text: str) -> list[str]:
    """Return the words and numbers in a header or a cell, in lower case and without accents.

    'SpotPriceEUR_perMWh' has five: a capital starts a word, except within a unit.
    """
    text = with_prefixes_joined(_without_accents(text[:300]))
    unit = r"(?i:[kmg](?:wh|varh|vah))|(?i:[km]?var?h?|[km]w|wh)(?![a-z])"
    text = re.sub(rf"(?<![A-Z])(?:{unit})", lambda found: found[0].capitalize(), text)
    text = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])|(?<=Wh|wh)(?=[a-z])", " ", text)
    return re.findall(r"[^\W\d_]+|\d+", text.casefold())


def says(text: str, pattern: str) -> bool:
    """Return whether any word of a text, or any two that follow each other, match a pattern."""
    words = words_of(text)
    pairs = (first + second for first, second in pairwise(words))
    return any(re.fullmatch(pattern, word) for word in (*words, *pairs))


def unit_in(text: str) -> str | None:
    """Return the unit of energy or power that a text names, such as "kwh"; None if not just one.

    The unit of a rate, as in "EUR/kWh", does not count.
    """
    text = re.sub(rf"(?i)(/|(?<![a-z])per)[\s_]*{UNIT}", " ", with_prefixes_joined(text))
    text = re.sub(r"(?i)(?<![a-z])([kmg]?w|[km]?var)\s?[-.·* _]\s?h(?![a-z])", r"\1h", text)
    text = re.sub(r"(?i)(?<=w)h\s?/\s?h(?![a-z])", "", text)  # kWh/h is kW
    text = re.sub(r"(?i)kilo|mega|giga|watts?", lambda word: SPELT_OUT[word[0].lower()], text)
    text = re.sub(r"(?i)w[- ]?hours?\b", "wh", text)
    units = {word for word in words_of(text) if re.fullmatch(UNIT, word)}
    return units.pop() if len(units) == 1 else None


def shown_unit(unit: str) -> str:
    """Return a unit as people write it: "kWh" for "kwh"."""
    return unit.replace("m", "M").replace("g", "G").replace("w", "W")


@dataclass(frozen=True)
class Quantity:
    """A column of values, and what its header says of them.

    `channel` is None where the header gives no direction. `says_use` marks a word like
    "consumption", which means import unless its values are signed.
    """

    column: int
    unit: str | None
    channel: str | None
    cumulative: bool = False
    says_use: bool = False

    @property
    def reactive(self) -> bool:
        """Whether the unit is one of reactive energy or power."""
        return "var" in (self.unit or "")

    @property
    def is_power(self) -> bool:
        """Whether the values are average power, and not energy."""
        return not (self.unit or "h").endswith("h")


@lru_cache(maxsize=1024)  # finding a header asks of the same cells under each delimiter
def quantity_of(label: str, column: int = 0) -> Quantity | None:
    """Return what a label says of energy or power; None unless all its words are understood."""
    word = "".join(words_of(label))
    match = QUANTITY.fullmatch(word) if 0 < len(word) < MAX_QUANTITY_HEADER else None
    if not match or (not match["unit"] and "reactive" in word) or MINUS.search(label):
        return None
    imports = re.search(IMPORT, word)
    exports = re.search(EXPORT, word)
    says_use = bool(re.search(USE, word))
    if exports and (imports or says_use):
        return None
    channel = None
    if imports or exports:
        channel = "import" if imports else "export"
    return Quantity(column, match["unit"], channel, bool(re.search(DIAL, word)), says_use)


def leaves_direction_open(label: str) -> bool:
    """Return whether a label has a word that is not understood, and might name a direction."""
    if quantity_of(label):
        return False
    if says(label, EXPORT) or MINUS.search(label):
        return True
    return not says(label, f"{IMPORT}|{USE}") and not all(map(PLAIN.fullmatch, words_of(label)))
