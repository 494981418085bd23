"""The steps between a month's register reads."""

import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.metering.cumulative_reads import RegisterEnergy, register_energy
from gridsettle.metering.findings import read_pieces
from gridsettle.stages.metering.long_readings import interval_steps, meters_with_long_steps


def month_registers(inputs: MonthInputs) -> tuple[RegisterEnergy, list[str]]:
    """Return the month's register energy, and its files by rank.

    A neighbouring month may hold the read that opens or closes it.
    """
    delivered = inputs.deliveries("meter")
    scratch = inputs.snapshot.store.scratch
    if not delivered.pieces("registers"):
        return register_energy(pl.DataFrame(), inputs.period, scratch), delivered.names
    around = inputs.deliveries("meter", [inputs.month.plus(step) for step in (-1, 0, 1)])
    dials = read_pieces(around.pieces("registers"), "registers").collect()
    energy = register_energy(dials, inputs.period, scratch)
    steps = interval_steps(inputs, energy.readings)
    leaps = interval_steps(inputs, energy.leaps)

    # The flags of meters with long steps come with those, from all of their reads.
    long = set(meters_with_long_steps(inputs.snapshot) if energy.flags else ())
    flags = [flag for flag in energy.flags if flag[1] not in long]

    # Ranks are renumbered among the files that count, so that others cannot disturb them.
    used_ranks = {*steps["file_rank"].unique(), *leaps["file_rank"]}
    used = {*delivered.names, *(around.names[rank] for rank in used_ranks)}
    names = [name for name in around.names if name in used]
    ranks = {rank: names.index(name) for rank, name in enumerate(around.names) if name in used}
    renumber = pl.col(r"^(file|rival)_rank$").replace_strict(
        ranks, default=None, return_dtype=pl.Int32
    )
    losers = energy.losers.with_columns(renumber)
    leaps = leaps.with_columns(renumber)
    return RegisterEnergy(steps.with_columns(renumber), losers, flags, leaps), names
