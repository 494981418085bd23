"""What site.toml declares about files whose layout cannot be recognised safely."""

import codecs
import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from typing import Annotated, Literal
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

from pydantic import AfterValidator, Field

from gridsettle.site.documents import Section


def _zone(name: str) -> str:
    """Return the zone database's name for a zone, or for an offset like UTC+10."""
    if fixed := re.fullmatch(r"UTC([+-])(\d\d?)(?::00)?", name):
        # The zone database writes fixed offsets with the opposite sign.
        name = f"Etc/GMT{'-' if fixed[1] == '+' else '+'}{int(fixed[2])}"
    try:
        return ZoneInfo(name).key
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError("Use an IANA zone such as Europe/Berlin, or UTC or UTC+10") from None


def _encoding(name: str) -> str:
    """Return Python's name for a text encoding."""
    try:
        b"  ".decode(name, "ignore")
    except LookupError:
        raise ValueError("Use an encoding such as utf-8, cp1250 or shift_jis") from None
    return codecs.lookup(name).name


ZoneName = Annotated[str, AfterValidator(_zone)]
Channel = Annotated[str, Field(pattern=r"^(net|ignore|(import|export)(:\w+)?)$")]
Unit = Annotated[str, Field(pattern=r"(?i)^[kmg]?(wh|w|varh|var)$")]


class Columns(Section):
    """The header of the column that plays each role."""

    meter_id: str | None = None
    tag: str | None = None
    timestamp: str | None = None
    date: str | None = None
    time: str | None = None
    period: str | None = None
    range: str | None = None
    end: str | None = None
    minutes: str | None = None
    value: str | None = None
    reactive: str | None = None
    import_value: str | None = None
    export_value: str | None = None
    channel: str | None = None
    unit: str | None = None
    quality: str | None = None
    updated_at: str | None = None


class Layout(Section):
    """An entry under [[sources]]: what holds for the files that match its pattern."""

    pattern: str
    encoding: Annotated[str, AfterValidator(_encoding)] | None = None
    decimal: Literal[".", ","] | None = None
    date_order: Literal["day_first", "month_first"] | None = None
    timezone: ZoneName | None = None
    sheet: str | None = None
    columns: Columns = Columns()
    ignore: tuple[str, ...] = ()
    where: dict[str, str] = Field(default_factory=dict)
    meter_id: str | None = None
    stamp: Literal["start", "end"] | None = None
    midnight: Literal["starts_date", "ends_date"] | None = None
    minutes: int | None = Field(default=None, ge=1, le=1440)
    first_period: Literal[0, 1] | None = None
    length: Literal["day", "week", "month", "two_months", "quarter", "half_year", "year"] | None = (
        None
    )
    end_date: Literal["included", "excluded"] | None = None
    unit: Unit | None = None
    money: Literal["whole", "hundredths", "thousandths"] | None = None
    cumulative: bool | None = None
    channel: Channel | None = None
    channels: dict[str, Channel] = Field(default_factory=dict)
    qualities: dict[str, Literal["measured", "substituted", "estimated", "missing"]] = Field(
        default_factory=dict
    )
    quality_codes: Literal["pi", "opc_ua", "opc_da", "wonderware", "ignition"] | None = None
    good_quality: tuple[str, ...] | None = None
    states: dict[str, Literal["open", "closed", "bad"]] = Field(default_factory=dict)
    reactive_limits: bool | None = None
    default_rating_mva: float | None = Field(default=None, gt=0)
    supply_buses: tuple[str, ...] | None = None
    neutral_tap: int | None = None
    master: str | None = None


def layout_for(name: str, layouts: Sequence[Layout]) -> Layout:
    """Merge the entries that match a file, later ones last.

    A pattern may match any tail of the path. What any entry ignores stays ignored. The result's
    `pattern` is the file's name.
    """
    merged: dict[str, object] = {}
    ignored: list[str] = []
    for layout in layouts:
        pattern = layout.pattern.lower().replace("\\", "/")
        path = f"/{name.lower()}"
        # The second form lets an archive's name stand for its members.
        if any(fnmatchcase(path, form) for form in (f"*/{pattern}", f"*/{pattern}/*")):
            merged |= {key: getattr(layout, key) for key in layout.model_fields_set}
            ignored += layout.ignore
    return Layout.model_validate(merged | {"pattern": name, "ignore": ignored})
