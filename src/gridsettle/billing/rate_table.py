"""A table of published loss factors and rates, and which of its rows holds for some energy."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from difflib import get_close_matches
from itertools import product

import polars as pl

from gridsettle.errors import SettlementError, first_few, suggest

KEY = ("class", "meter_id", "band", "direction", "pool")
VALUES = ("loss_factor", "rate_per_mwh", "rate_per_mvarh")
HAS_ENERGY = pl.col("kwh") != 0
# In a CSV file that gridsettle wrote, this keeps a spreadsheet from running the text.
APOSTROPHE = r"^'([=+\-@])"
# How alike two names of classes are, from 0 to 1, if one is taken for a slip.
NEAR_MISS = 0.8


def with_plain_spaces(names: pl.Expr) -> pl.Expr:
    """Return names with one plain space for each run of blanks, which all look the same."""
    return names.str.replace_all(r"\s+", " ")


@dataclass(frozen=True, eq=False)
class PublishedRates:
    """The checked `rows` of the file `name`. Their bands are spelt as in site.toml."""

    name: str
    rows: pl.DataFrame

    @classmethod
    def of(
        cls, name: str, records: pl.DataFrame, bands: Sequence[str], meter_ids: pl.Series
    ) -> "PublishedRates":
        """Check the rows of a `RateTable` against the site's bands and meters."""
        rows = records.with_columns(
            pl.col("class", "meter_id", "band").str.replace(APOSTROPHE, "$1"),
            pl.col("pool").fill_null("network"),
        )
        rows = rows.with_columns(with_plain_spaces(pl.col("class")))
        spelling = {band.lower(): band for band in bands}
        band = pl.col("band").str.to_lowercase()
        table = cls(name, rows)
        for row in rows.filter(~band.is_in(list(spelling))).iter_rows(named=True):
            remedy = f"{suggest(row['band'], bands)} They are under [bands] in site.toml."
            raise table.refusal(row, f"There is no band '{row['band']}'.", remedy)
        is_of_class = pl.col("meter_id").is_null()
        of_owner = pl.when(is_of_class).then("class")
        table = cls(name, rows.with_columns(band.replace(spelling), of_owner))
        table._require_usable_rows(meter_ids)
        return table

    def _require_usable_rows(self, meter_ids: pl.Series) -> None:
        """Refuse a row that could not apply, since another might then apply unnoticed."""
        checks = [
            (
                pl.col("class").is_null() & pl.col("meter_id").is_null(),
                "The row has neither a class nor a meter_id.",
                "Give it one. A meter without a class has its voltage level, like 20 kV.",
            ),
            (
                ~pl.col("meter_id").is_in(meter_ids.implode()),
                "Meter {meter_id} is not in meters.csv.",
                "Correct its id, or remove the row.",
            ),
            (
                pl.all_horizontal(pl.col(VALUES).is_null()),
                f"The row has none of {', '.join(VALUES)}.",
                "Fill one in, or remove the row.",
            ),
            (
                pl.col("loss_factor").is_not_null() & (pl.col("pool") != "network"),
                "A loss factor belongs to no pool.",
                "Give it a row of its own, with pool left blank.",
            ),
        ]
        for value in VALUES:
            is_repeated = pl.col(value).is_not_null().cum_sum().over(KEY) > 1
            problem = f"An earlier row already gives this {value}."
            checks.append((is_repeated, problem, "Keep one of them."))
        for broken, problem, remedy in checks:
            for row in self.rows.filter(broken).iter_rows(named=True):
                raise self.refusal(row, problem.format(meter_id=row["meter_id"]), remedy)

    def refuse_misspelt_classes(self, classes: Sequence[str]) -> None:
        """Refuse a row whose class is nearly one of `classes`, if that has no such row itself.

        A table may well have classes that the site does not, but those have rows of the same kinds.
        """
        of_classes = self.rows.drop_nulls("class")
        present = set(of_classes.select(KEY).rows())
        for row in of_classes.filter(~pl.col("class").is_in(classes)).iter_rows(named=True):
            meant = _probably_meant(row["class"], classes)
            if meant and (meant, *(row[name] for name in KEY[1:])) not in present:
                raise self.refusal(
                    row,
                    f"No meter has the class '{row['class']}'.",
                    f"Did you mean '{meant}'? If not, give that a row like this, or remove this.",
                )

    def notes_on_unused_rows(
        self, cells: pl.DataFrame, classes: Sequence[str], value: str, pool: str = "network"
    ) -> list[str]:
        """Name the classes that are none of `classes`, and rows that fit but lack the `value`."""
        notes = []
        listed = self.rows.filter(pool=pool).drop_nulls([value, "class"])["class"]
        if unused := listed.filter(~listed.is_in(classes)).unique(maintain_order=True).to_list():
            notes.append(
                f"{self.name} has a {value} for classes that no meter has: {first_few(unused)}."
            )
        merged = self.rows.group_by(KEY).agg(
            pl.col("source_row").min(), is_blank=pl.col(value).count() == 0
        )
        nearest = replace(self, rows=merged).look_up(cells.filter(HAS_ENERGY), "is_blank", pool)
        if passed_over := nearest.filter("is_blank")["source_row"].unique().sort().to_list():
            notes.append(
                f"{self.name} has no {value} in row {first_few(passed_over)}, so a more general "
                "row holds in its place."
            )
        return notes

    def refusal(self, row: dict[str, object], problem: str, remedy: str) -> SettlementError:
        """Return the refusal of a row that has a source_row."""
        return SettlementError(problem, remedy, f"{self.name}, row {row['source_row']}")

    def look_up(self, cells: pl.DataFrame, value: str, pool: str = "network") -> pl.DataFrame:
        """Return the `value` and source_row for each meter_id, class, band and direction.

        Of the rows that fit, the meter's own go first. Then one that names the direction does, and
        then one that names the band. Both are null where no row fits.
        """
        rows = self.rows.filter(pool=pool).drop_nulls(value)
        found = cells.select(
            pl.repeat(None, pl.len(), dtype=rows.schema[name]).alias(name)
            for name in (value, "source_row")
        )
        for owner, *naming in product(("meter_id", "class"), (True, False), (True, False)):
            is_named = dict(zip(("direction", "band"), naming, strict=True))
            fitting = rows.drop_nulls(owner).filter(
                pl.col(name).is_not_null() == named for name, named in is_named.items()
            )
            if fitting.height:
                key = [owner, *(name for name, named in is_named.items() if named)]
                joined = cells.select(key).join(fitting, on=key, how="left", maintain_order="left")
                found = found.select(pl.col(name).fill_null(joined[name]) for name in found.columns)
        return found

    def required(self, cells: pl.DataFrame, value: str, pool: str = "network") -> pl.DataFrame:
        """Return what `look_up` does, and refuse a cell that has `kwh` and no value."""
        found = self.look_up(cells, value, pool)
        lacking = cells.filter(found[value].is_null() & HAS_ENERGY)
        if lacking.is_empty():
            return found
        first = lacking.row(0, named=True)
        alike = lacking.filter(**{name: first[name] for name in ("class", "band", "direction")})
        of_pool = "" if pool == "network" else f" in the pool {pool}"
        classes = self.rows["class"].drop_nulls().unique(maintain_order=True)
        raise SettlementError(
            f"It has no {value}{of_pool} for the {first['direction']} of class "
            f"'{first['class']}' in the band {first['band']}, which meter "
            f"{first_few(alike['meter_id'].unique(maintain_order=True), 3)} needs.",
            "Add a row. One with a blank band or direction holds for all that have no row of "
            f"their own. The table's classes: {first_few(classes, 10) or 'none'}.",
            self.name,
        )


def _probably_meant(name: str, classes: Sequence[str]) -> str | None:
    """Return the class that is spelt nearly as `name`. One with other digits is another level."""
    digits = re.findall(r"\d", name)
    alike = {_letters(other): other for other in classes if re.findall(r"\d", other) == digits}
    nearest = get_close_matches(_letters(name), alike, n=1, cutoff=NEAR_MISS)
    return alike[nearest[0]] if nearest else None


def _letters(name: str) -> str:
    return re.sub(r"[\W_]", "", name.casefold())
