"""Ways to spoil a store, as an accident or a careless edit would."""

import polars as pl

from gridsettle.periods import Month


def stored_table(site, name, month="2016-01"):
    """The first file of a table of a month's latest run."""
    with site.open() as workspace:
        run = workspace.settled(Month.parse(month))
        return workspace.store.table_path(run.tables(name)[0])


def rewrite(path, *changes):
    """Change columns of a Parquet file, and leave it a valid one of the same types."""
    frame = pl.read_parquet(path, glob=False)
    changed = frame.with_columns(*changes).cast(frame.schema)
    with path.open("wb") as stream:
        changed.write_parquet(stream)


def lower_first_amount(path, by):
    is_first = pl.int_range(pl.len()) == 0
    rewrite(path, pl.col("amount") - pl.when(is_first).then(by).otherwise(0))


def contents(folder):
    """Every file's bytes, by its path within a folder."""
    files = (path for path in folder.rglob("*") if path.is_file())
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}
