"""What the codes of a NAESB ESPI ReadingType say about a series."""

from dataclasses import dataclass

from gridsettle.data_contracts.metering import Method
from gridsettle.readers.tabular.words import shown_unit
from gridsettle.readers.xml import Element, text_of

UNITS = {"72": "wh", "73": "varh", "38": "w", "63": "var"}
OTHER_UNITS = {
    "5": "A",
    "29": "V",
    "33": "Hz",
    "61": "VA",
    "65": "power factor",
    "67": "V2",
    "69": "A2",
    "71": "VAh",
    "106": "Ah",
}
OTHER_SERVICES = {str(code) for code in range(1, 10)}
ELECTRICITY = {"", "1", "2"}
PRIMARY_METERED = "2"
OTHER_COMMODITIES = {str(code) for code in range(3, 26)}
ENERGY_KINDS = {"", "12"}
POWER_KINDS = {"", "8", "37"}
REGISTERS = {"1", "3", "9"}
PER_INTERVAL = {"", "4", "6", "12"}
# None, average, normal and sum.
PLAIN_QUALIFIERS = {"", "2", "12", "26"}
OTHER_QUALIFIERS = {
    "4": "excess",
    "5": "high threshold",
    "7": "low threshold",
    "8": "maximum",
    "9": "minimum",
    "11": "nominal value",
    "16": "second maximum",
    "17": "second minimum",
    "23": "third maximum",
    "24": "fourth maximum",
    "25": "fifth maximum",
}
# Each flowDirection's name, and its channel for active and for reactive energy.
FLOWS = {
    "1": ("forward", "import", "import"),
    "2": ("lagging", "", "import"),
    "3": ("leading", "", "export"),
    "4": ("net", "net", "net"),
    "5": ("q1+q2", "", "import"),
    "7": ("q1+q3", "", ""),
    "8": ("q1+q4", "import", ""),
    "9": ("q1-q4", "", ""),
    "10": ("q2+q3", "export", ""),
    "11": ("q2+q4", "", ""),
    "12": ("q2-q3", "", ""),
    "13": ("q3+q4", "", "export"),
    "14": ("q3-q2", "", ""),
    "15": ("q1", "import", "import"),
    "16": ("q2", "export", "import"),
    "17": ("q3", "export", "export"),
    "18": ("q4", "import", "export"),
    "19": ("reverse", "export", "export"),
    "20": ("total", "total", "total"),
    "21": ("total by phase", "total", "total"),
}
QUADRANTS = {"15", "16", "17", "18"}
# None, three phases, and both legs of a split phase.
ALL_PHASES = {"", "224", "225", "768", "769", "784"}
PHASES = {
    **dict.fromkeys(["128", "129"], "a"),
    **dict.fromkeys(["64", "65"], "b"),
    **dict.fromkeys(["32", "33"], "c"),
    **dict.fromkeys(["132", "193"], "ab"),
    **dict.fromkeys(["66", "97"], "bc"),
    **dict.fromkeys(["40", "41", "96"], "ca"),
    **dict.fromkeys(["512", "513", "528"], "s1"),
    **dict.fromkeys(["256", "257", "272"], "s2"),
}
TARIFF_FIELDS = ("tou", "cpp", "consumptionTier")
KNOWN_FIELDS = {
    *TARIFF_FIELDS,
    *("accumulationBehaviour", "commodity", "dataQualifier", "flowDirection", "kind", "phase"),
    *("uom", "powerOfTenMultiplier", "defaultQuality", "intervalLength"),
    # These describe costs, or lengths that each reading states itself.
    *("currency", "timeAttribute", "measuringPeriod", "extension", "batchItemInfo"),
}
MAX_POWER_OF_TEN = 12
METHODS = {
    **dict.fromkeys(["", "0", "14", "17", "18", "19"], Method.metered.value),
    **dict.fromkeys(["7", "11"], Method.provider_substitute.value),
    **dict.fromkeys(["8", "9", "10", "12", "13", "15", "16"], Method.provider_estimate.value),
}


def code_of(element: Element, path: str) -> str:
    """Return a code without leading zeros. It is empty if absent, or 0 for "not applicable"."""
    return text_of(element, path).lstrip("0")


def tariff_of(element: Element) -> str:
    """Return the tariff period and tier that a ReadingType or a reading is limited to, if any."""
    fields = sorted(child.tag for child in element.iterchildren(*TARIFF_FIELDS))
    return "_".join(field + code for field in fields if (code := code_of(element, field)))


@dataclass(frozen=True)
class ReadingType:
    """A ReadingType element, with the ServiceCategory of the usage point that it describes."""

    element: Element
    service: str

    def code(self, field: str) -> str:
        """Return the code in one of its fields."""
        return code_of(self.element, field)

    @property
    def unit(self) -> str:
        """Its unit as a key of `TO_KILO`; empty for any other."""
        return UNITS.get(self.code("uom"), "")

    @property
    def is_register(self) -> bool:
        """Whether its values are what a dial showed."""
        return self.code("accumulationBehaviour") in REGISTERS

    @property
    def channel(self) -> str:
        """The channel that its flowDirection gives; empty if it gives none."""
        _, active, reactive = FLOWS.get(self.code("flowDirection"), ("", "", ""))
        return reactive if "var" in self.unit else active

    @property
    def power_of_ten(self) -> int | None:
        """The exponent of its multiplier; None if that is not valid."""
        try:
            power = int(text_of(self.element, "powerOfTenMultiplier") or "0")
        except ValueError:
            return None
        return power if abs(power) <= MAX_POWER_OF_TEN else None

    @property
    def parts(self) -> dict[str, str]:
        """Which share of the whole it measures, by each way in which the whole is split."""
        flow = self.code("flowDirection")
        tariff = tariff_of(self.element)
        parts = {
            "quadrant": FLOWS[flow][0] if flow in QUADRANTS else "",
            "phase": PHASES.get(self.code("phase"), ""),
            # The tariffs of interval readings are added up as they are read.
            "tariff": "tariffs" if tariff and not self.is_register else tariff,
        }
        return {split: part for split, part in parts.items() if part}

    @property
    def name(self) -> str:
        """A name like "reverse Wh register". Types that are not read alike never share one."""
        flow = self.code("flowDirection")
        uom = self.code("uom")
        behaviour = self.code("accumulationBehaviour")
        commodity = self.code("commodity")
        parts = self.parts
        words = [
            FLOWS[flow][0] if flow in FLOWS else f"flow {flow or 0}",
            shown_unit(self.unit) or OTHER_UNITS.get(uom) or f"uom {uom or 0}",
            OTHER_QUALIFIERS.get(self.code("dataQualifier")),
            "register" if self.is_register else "",
            "primary" if commodity == PRIMARY_METERED else "",
            f"commodity {commodity}" if commodity in OTHER_COMMODITIES else "",
            f"service {self.service}" if self.service in OTHER_SERVICES else "",
            f"phase {parts['phase']}" if "phase" in parts else "",
            parts.get("tariff"),
            "" if behaviour in REGISTERS | PER_INTERVAL else f"accumulationBehaviour {behaviour}",
            "without multiplier" if self.power_of_ten is None else "",
            f"kind {self.code('kind')}" if self.contradicts_its_unit else "",
            *self.unknown_codes,
        ]
        return " ".join(filter(None, words))

    @property
    def why_not_electric_energy(self) -> str:
        """Why it measures something else; empty if it does not."""
        if self.service in OTHER_SERVICES:
            return f"ServiceCategory {self.service} is not electricity"
        if self.code("commodity") in OTHER_COMMODITIES:
            return f"commodity {self.code('commodity')} is not electricity"
        if self.code("uom") in OTHER_UNITS:
            return f"uom {self.code('uom')} is not a unit of active or reactive energy"
        return ""

    @property
    def why_a_statistic(self) -> str:
        """Why it is a figure about the energy, such as its peak; empty if it is not."""
        qualifier = self.code("dataQualifier")
        if qualifier in OTHER_QUALIFIERS:
            return f"dataQualifier {qualifier} is a {OTHER_QUALIFIERS[qualifier]}, not energy"
        accumulates = self.is_register or self.code("accumulationBehaviour") == "2"
        if accumulates and self.unit in ("w", "var"):
            return "it is a sum of peak demands, not energy"
        return ""

    @property
    def why_unreadable(self) -> str:
        """Why its values cannot be turned into energy; empty if they can."""
        behaviour = self.code("accumulationBehaviour")
        if not self.unit:
            return f"uom {self.code('uom') or 0} is not Wh, varh, W or var"
        if behaviour not in REGISTERS | PER_INTERVAL:
            return f"accumulationBehaviour {behaviour} is neither interval data nor a register"
        if self.power_of_ten is None:
            return "its powerOfTenMultiplier is not valid"
        return ""

    @property
    def unknown_codes(self) -> list[str]:
        """The fields and codes that may make it something other than the meter's energy."""
        known = {
            "commodity": ELECTRICITY | OTHER_COMMODITIES,
            "dataQualifier": PLAIN_QUALIFIERS | OTHER_QUALIFIERS.keys(),
            "phase": ALL_PHASES | PHASES.keys(),
        }
        if self.unit:
            known["kind"] = ENERGY_KINDS | POWER_KINDS
        codes = [
            f"{field} {self.code(field)}" for field in known if self.code(field) not in known[field]
        ]
        if self.service and self.service not in OTHER_SERVICES:
            codes.append(f"ServiceCategory {self.service}")
        for child in self.element:
            # Fields such as interharmonic are often present, and zero.
            if child.tag not in KNOWN_FIELDS and "".join(child.itertext()).strip("0 \t\n"):
                codes.append(child.tag)
        return codes

    @property
    def contradicts_its_unit(self) -> bool:
        """Whether its kind says energy and its unit power, or the other way round."""
        kinds = ENERGY_KINDS if self.unit.endswith("h") else POWER_KINDS
        return bool(self.unit) and self.code("kind") in (ENERGY_KINDS | POWER_KINDS) - kinds
