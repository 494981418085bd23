"""What the market formats share: a file is a set of series, and each is accounted for by name."""

from dataclasses import dataclass, replace

import polars as pl

from gridsettle.data_contracts.base import INSTANT
from gridsettle.data_contracts.deliveries import Schema
from gridsettle.data_contracts.metering import Method
from gridsettle.readers.contradictions import contradict
from gridsettle.readers.files import InputFile
from gridsettle.readers.meter.energy import TO_KILO
from gridsettle.readers.meter.qualities import METHOD_OF
from gridsettle.readers.tabular.words import shown_unit
from gridsettle.site.questions import choices_of, quoted

# The method of a value that its sender marks as missing.
NO_DATA = -1
DECLARED_METHODS = {**METHOD_OF, "missing": NO_DATA}
# `series` is a place in the list of series. `energy` is in kWh or kvarh, and is a magnitude unless
# the series is net. For a register it is what the dial showed, and `minutes` is null.
VALUES: Schema = {
    "series": pl.Int64,
    "interval_start": INSTANT,
    "minutes": pl.Int32,
    "energy": pl.Float64,
    "method": pl.Int8,
    "updated_at": INSTANT,
    "source_row": pl.Int64,
}


@dataclass(frozen=True)
class Series:
    """One quantity of one meter.

    name: what site.toml calls it, alone or after the meter's id and a space.
    channel: a channel of `READINGS`; "total" for import plus export; empty if it is not known.
    unit: a key of `TO_KILO`.
    zone: how its times are read, for a person.
    element: series of different elements of a meter never repeat each other.
    split, part: for a share of the whole, how that was split and which share it is, such as
        "phase" and "a". The parts of one split add up.
    """

    meter_id: str | None
    name: str
    channel: str = ""
    unit: str = "kwh"
    zone: str = "UTC"
    is_register: bool = False
    element: str = ""
    split: str = ""
    part: str = ""

    @property
    def label(self) -> str:
        """Its name after its meter's."""
        return f"{self.meter_id} {self.name}" if self.meter_id else self.name

    @property
    def title(self) -> str:
        """How a sentence refers to it."""
        return f"series {self.name} of {self.meter_id or 'a meter without an id'}"

    @property
    def direction(self) -> str:
        """Its channel without a number."""
        return self.channel.partition(":")[0]

    @property
    def is_reactive(self) -> bool:
        """Whether it is in var or varh."""
        return "var" in self.unit

    @property
    def is_power(self) -> bool:
        """Whether it gives mean power, not energy."""
        return not self.unit.endswith("h")


def declared_channel(file: InputFile, series: Series) -> str | None:
    """Return what site.toml says of this very series: a channel, "ignore" or nothing."""
    if file.ignores(series.label) or file.ignores(series.name):
        return "ignore"
    declared = {name.casefold(): channel for name, channel in file.layout.channels.items()}
    return declared.get(series.label.casefold()) or declared.get(series.name.casefold())


def channel_choices(series: Series, *channels: str) -> list[str]:
    """Return a line of site.toml for each channel that a series may be given."""
    return choices_of(f"channels.{quoted(series.name)}", *channels)


def leave_out(file: InputFile, series: Series, why: str) -> None:
    """Account for a series on which no bill can depend, and have every run say so."""
    file.harmless(series.label, why)
    file.notes.append(f"The {series.title} is not used: {why}.")


def refuse_series(file: InputFile, series: Series, why: str, row: int) -> None:
    """Account for a series that cannot be read. It refuses the file unless it is ignored."""
    if declared_channel(file, series) == "ignore":
        file.harmless(series.label, "site.toml ignores it")
    else:
        file.unknown(series.name, f"The {series.title} is not read: {why}.", row)


def directed(file: InputFile, series: Series, row: int, doubt: str = "") -> Series | None:
    """Return a series with the channel that counts; None if it is ignored, or has none yet.

    `doubt` says why site.toml has to confirm or give its channel.
    """
    declared = declared_channel(file, series)
    if declared == "ignore":
        file.harmless(series.label, "site.toml ignores it")
        return None
    if declared:
        return replace(series, channel=declared, element=declared.partition(":")[2])
    if doubt or not series.channel:
        ask_direction(file, series, doubt or "its direction is not known", row)
    return series if series.channel else None


def ask_direction(file: InputFile, series: Series, why: str, row: int) -> None:
    """Ask which channel a series is, if any."""
    choices = channel_choices(series, "import", "export", "net", "ignore")
    file.ask(f"The {series.title} cannot be billed as it is: {why}.", *choices, row=row)


def opposes_declared_channel(file: InputFile, series: Series) -> bool:
    """Return whether the file's `channel` in site.toml would turn a series round, or drop it."""
    declared = file.layout.channel
    if not declared or not series.channel or declared_channel(file, series):
        return False
    return declared == "ignore" or declared.startswith("export") != (series.direction == "export")


def require_own_channel(file: InputFile, series: Series, row: int) -> None:
    """Refuse a declared channel that contradicts a series' own."""
    if opposes_declared_channel(file, series):
        contradict(file, "channel", f"the {series.title} is {series.direction}", row)


def require_own_unit(file: InputFile, series: Series, row: int, factor: float = 1) -> None:
    """Refuse a declared unit that contradicts a series' own, which is `factor` times its unit.

    A declared kWh says nothing of the kvarh beside it.
    """
    declared = (file.layout.unit or "").lower()
    if not declared or ("var" in declared) != series.is_reactive:
        return
    same_size = abs(TO_KILO[series.unit] * factor / TO_KILO[declared] - 1) < 1e-9
    if not same_size or declared.endswith("h") == series.is_power:
        own = shown_unit(series.unit) if factor == 1 else f"{factor:g} {shown_unit(series.unit)}"
        contradict(file, "unit", f"the {series.title} is in {own}", row)


def declared_method(file: InputFile, code: str) -> int | None:
    """Return the method that `qualities` in site.toml gives a code, if it does."""
    declared = {name.casefold(): quality for name, quality in file.layout.qualities.items()}
    return DECLARED_METHODS.get(declared.get(code.casefold(), ""))


def method_of_unknown(file: InputFile, code: str, row: int) -> int:
    """Return the method of a quality code that the format does not define, or ask for it."""
    method = declared_method(file, code)
    if method is None:
        choices = choices_of(f"qualities.{quoted(code)}", *DECLARED_METHODS)
        file.ask(f"The meaning of the quality code '{code}' is not known.", *choices, row=row)
        return Method.provider_estimate.value
    return method
