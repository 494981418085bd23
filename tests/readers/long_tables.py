"""Seeded meter tables in many layouts, clean or slightly dirty."""

import io
import random
from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

import polars as pl

BERLIN = ZoneInfo("Europe/Berlin")
# Around the end of a month, and around each change of the clocks.
FIRST_TIMES = [(2016, 1, 31, 12), (2016, 3, 26, 20), (2016, 10, 29, 20), (2016, 1, 13, 23)]
ORDERS = ("meter", "meter", "time", "newest first", "in two exports")
TIMES = ("utc", "local", "local end", "start and end", "date and time", "end date and time")
VALUES = ("net", "reactive", "use", "two columns", "signed export", "channels", "power")
EXTRAS = ("quality", "updated", "remark", "name", "minutes", "unit", "index")
BAD_CELLS = ("", "oops", "n/a", "-nan", "-3.5", "1e30", " 2.5 ", "1,5", "1.234", "2016-13-45")


def _time_cells(kind, start, minutes):
    local = start.astimezone(BERLIN)
    end = (start + timedelta(minutes=minutes)).astimezone(BERLIN)
    return {
        "utc": {"interval_start": f"{start:%Y-%m-%dT%H:%M}Z"},
        "local": {"interval_start": f"{local:%d/%m/%Y %H:%M}"},
        "local end": {"interval_end": f"{end:%Y-%m-%d %H:%M}"},
        "start and end": {"start": f"{local:%Y-%m-%d %H:%M}", "end": f"{end:%Y-%m-%d %H:%M}"},
        "date and time": {"date": f"{local:%d.%m.%Y}", "start": f"{local:%H:%M}"},
        "end date and time": {"date": f"{local:%d.%m.%Y}", "end": f"{end:%H:%M}"},
    }[kind]


def _value_cells(kind, dice):
    """Return the value cells of each row of one meter and interval."""
    first = f"{dice.uniform(0, 9):.4f}"
    second = f"{dice.uniform(0, 9):.2f}"
    return {
        "net": [{"kwh": first}],
        "reactive": [{"kwh": first, "kvarh": second}],
        "use": [{"consumption_kwh": first}],
        "power": [{"kw": first}],
        "two columns": [{"import_kwh": first, "export_kwh": dice.choice(["", second])}],
        "signed export": [{"import_kwh": first, "export_kwh": f"-{second}"}],
        "channels": [{"channel": "import", "kwh": first}, {"channel": "B1", "kwh": second}],
    }[kind]


def _rows(dice):
    """Return the rows of a clean table, as dictionaries of text."""
    first = datetime(*dice.choice(FIRST_TIMES), tzinfo=UTC)
    times = dice.choice(TIMES)
    values = dice.choice(VALUES)
    extras = dice.sample(EXTRAS, dice.choice([0, 0, 1, 2]))
    lengths = dice.choice([[60], [60], [30, 60]])
    rows = []
    for number in dice.sample(range(1, 200), 7):
        minutes = dice.choice(lengths)
        for step in range(16):
            start = first + timedelta(minutes=minutes * step)
            for cells in _value_cells(values, dice):
                more = {
                    "quality": dice.choices(["A", "E", "missing"], [60, 1, 1])[0],
                    "updated": "2016-11-20 08:30",
                    "remark": dice.choices(["", "door locked", "estimated"], [60, 1, 1])[0],
                    "name": f"Müller {number}",
                    "minutes": str(minutes),
                    "unit": "kW" if values == "power" else "kWh",
                    "index": "",
                }
                row = {"meter_id": str(number), **_time_cells(times, start, minutes), **cells}
                rows.append((start, row | {name: more[name] for name in extras}))
    order = dice.choice(ORDERS)
    if order in ("time", "newest first"):
        rows.sort(key=lambda pair: pair[0], reverse=order != "time")
    elif order == "in two exports":
        rows.sort(key=lambda pair: pair[0] > first + timedelta(hours=4))
    if "index" in extras:
        return [row | {"index": str(index)} for index, (_, row) in enumerate(rows)]
    return [row for _, row in rows]


def _soil_rows(dice, rows):
    place = dice.randrange(len(rows))
    dirt = dice.choice(["cell", "cell", "cell", "gap", "repeat", "lone row", "blank row"])
    if dirt == "cell":
        name = dice.choice([name for name in rows[0] if name not in ("channel", "quality")])
        rows[place] = rows[place] | {name: dice.choice(BAD_CELLS)}
    elif dirt == "gap":
        del rows[place : place + dice.randint(1, 5)]
    elif dirt == "repeat":
        rows.append(rows[place])
    elif dirt == "lone row":
        rows.insert(place, rows[place] | {"meter_id": " 0 "})
    else:
        rows.insert(place, dict.fromkeys(rows[0], ""))


def _soil_lines(dice, lines, delimiter):
    place = dice.randrange(1, len(lines))
    dirt = dice.choice(["blank", "header", "remark", "number", "break", "short", "stray quote"])
    if dirt in ("blank", "header"):
        lines.insert(place, "" if dirt == "blank" else lines[0])
    elif dirt == "short":
        lines[place] = lines[place].rpartition(delimiter)[0]
    else:
        extra = {"remark": "checked", "number": "25", "break": '"two\nlines"', "stray quote": '"6'}
        lines[place] += delimiter + extra[dirt]


def _as_csv(dice, rows, dirt):
    delimiter = dice.choice(",,;\t")
    quotes_all = dice.random() < 0.2

    def written(cell):
        if delimiter == ";" and cell.replace(".", "", 1).lstrip("-").isdecimal():
            cell = cell.replace(".", ",")
        return f'"{cell}"' if quotes_all or delimiter in cell else cell

    lines = [delimiter.join(map(written, cells)) for cells in (rows[0], *map(dict.values, rows))]
    for _ in range(dirt):
        _soil_lines(dice, lines, delimiter)
    opening = dice.choice(["", "", "\ufeff", "Meter data\n\n", f"sep={delimiter}\n"])
    text = opening + "\n".join(lines) + dice.choice(["", "\n", "\n\n"])
    return text.replace("\n", dice.choice(["\n", "\r\n"])).encode()


def _as_parquet(dice, rows):
    table = pl.DataFrame(rows)
    energy = [name for name in table.columns if "kw" in name or "kvar" in name]
    table = table.with_columns(
        pl.col(energy).cast(dice.choice([pl.Float64, pl.Float32]), strict=False)
    )
    meter_type = dice.choice([pl.String, pl.Int64, pl.Categorical])
    table = table.with_columns(pl.col("meter_id").cast(meter_type, strict=False))
    if rows[0].get("interval_start", "").endswith("Z"):
        start = pl.col("interval_start").str.to_datetime(
            "%Y-%m-%dT%H:%MZ", time_unit=dice.choice(["ms", "ns"]), time_zone="UTC", strict=False
        )
        table = table.with_columns(start.dt.convert_time_zone("Europe/Berlin"))
    table.write_parquet(stream := io.BytesIO(), row_group_size=dice.choice([20, 1000]))
    return stream.getvalue()


def long_table(seed, is_dirty):
    """Return the bytes of a CSV or Parquet file with seven meters."""
    dice = random.Random(seed)
    rows = _rows(dice)
    for _ in range(dice.randint(1, 3) if is_dirty else 0):
        _soil_rows(dice, rows)
    if dice.random() < 0.3:
        return _as_parquet(dice, rows)
    return _as_csv(dice, rows, dice.randint(0, 2) if is_dirty else 0)
