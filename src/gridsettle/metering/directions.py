"""Energy that has lost its direction: a generator that only withdraws, a channel that is gone."""

import polars as pl

from gridsettle.metering.suspects import HOURS_IN_YEAR, MonthEvidence, about, as_suspects
from gridsettle.metering.totals import HAS_KWH, SERIES, SUMS

# Reversed, a generator's own use at rest shows as a little injection.
MAX_INJECTED_SHARE = 0.02
# Its own use swings by less than this part of its mean. Sun and wind swing by more.
MAX_STATION_SWING = 0.5
# Steady output that is reversed is about as large as before, and own use is far less.
MAX_STATION_SHARE = 0.5


def withdrawing_generators(evidence: MonthEvidence) -> pl.DataFrame:
    """Return `SUSPECTS` for the generators that withdraw, and inject next to nothing."""
    withdrawn = pl.col("withdrawn_kw")
    annual_kw = pl.col("annual_kwh") / HOURS_IN_YEAR
    # A meter that is not read yet is billed by its annual_kwh.
    generators = evidence.compared.filter(kind="generator").with_columns(
        withdrawn.fill_null(annual_kw),
        pl.col("injected_kw").fill_null(0),
        pl.col("hours").fill_null(pl.col("held_hours")),
        source_file=pl.col("main_file").fill_null("meters.csv"),
    )
    injected_before = pl.col("injected_kw_before")
    is_small_for_it = withdrawn * evidence.rules.jump_factor <= injected_before
    was_idle = (injected_before <= pl.col("withdrawn_kw_before")).fill_null(True)
    is_as_before = ~was_idle & (withdrawn > MAX_STATION_SHARE * injected_before)
    is_steady = pl.col("swing") < MAX_STATION_SWING
    withdrawn_kwh = withdrawn * pl.min_horizontal("hours", "held_hours")
    return as_suspects(
        generators.filter(withdrawn > 0, pl.col("injected_kw") <= MAX_INJECTED_SHARE * withdrawn),
        # It is billed for what it should be paid for.
        stake_kwh=2 * withdrawn_kwh,
        excused=is_small_for_it.fill_null(False),
        idle_kwh=pl.when(is_steady & ~is_as_before).then(withdrawn * pl.col("held_hours")),
        detail=pl.format("it withdraws {} kWh in {}", about(withdrawn_kwh), "source_file"),
    )


def missing_channels(evidence: MonthEvidence) -> pl.DataFrame:
    """Return `SUSPECTS` for the channels of the month before that a meter's readings now lack."""
    # A meter without any readings is a matter for the limits on estimates.
    meters = evidence.compared.drop_nulls("hours")
    return pl.concat([_missing_kwh(evidence, meters), _missing_kvarh(evidence, meters)])


def _missing_kwh(evidence: MonthEvidence, meters: pl.DataFrame) -> pl.DataFrame:
    """Find the channels that are gone, unless another has taken over their direction."""
    now = _directions(evidence.totals)
    before = _directions(evidence.totals_before).filter(pl.col("kwh") > 0)
    gone = before.join(now, on=SERIES, how="anti", maintain_order="left")
    is_net = pl.col("channel") == "net"
    # A net channel that never injects may be the import channel under a plainer header.
    net = now.filter(is_net, (pl.col("direction") == "withdrawal") | (pl.col("kwh") > 0))
    one_way = now.filter(~is_net)
    new = one_way.join(evidence.totals_before.filter(HAS_KWH), on=SERIES, how="anti")
    way = ["meter_id", "direction"]
    lost = pl.concat(
        [
            gone.filter(is_net).join(one_way, on=way, how="anti"),
            gone.filter(~is_net).join(pl.concat([net, new]), on=way, how="anti"),
        ]
    )
    missing = lost.join(meters, on="meter_id")
    detail = pl.format(
        "its {} channel had {} kWh of {} the month before, and is not in {}",
        "channel",
        about(pl.col("kwh")),
        "direction",
        "main_file",
    )
    return as_suspects(
        missing,
        source_file="main_file",
        stake_kwh=pl.col("kwh") / pl.col("hours_before") * pl.min_horizontal("hours", "held_hours"),
        excused=False,
        detail=detail,
    )


def _missing_kvarh(evidence: MonthEvidence, meters: pl.DataFrame) -> pl.DataFrame:
    """Find the meters whose kvarh is gone. A power factor stands in, which excuses a few."""
    before = evidence.totals_before.group_by("meter_id").agg(pl.col("kvarh").sum())
    missing = meters.join(before, on="meter_id", maintain_order="left").join(
        evidence.totals.drop_nulls("kvarh"), on="meter_id", how="anti", maintain_order="left"
    )
    detail = pl.format(
        "it had {} kvarh the month before, and has none in {}", about(pl.col("kvarh")), "main_file"
    )
    return as_suspects(
        missing.filter(pl.col("kvarh") > 0),
        source_file="main_file",
        stake_kwh="kvarh",
        excused=True,
        detail=detail,
    )


def _directions(totals: pl.DataFrame) -> pl.DataFrame:
    """Return each channel's `kwh` in each `direction` that it can carry."""
    channels = totals.filter(HAS_KWH).group_by(SERIES, maintain_order=True).agg(SUMS.sum())
    channel = pl.col("channel")
    withdrawals = channels.filter(~channel.str.starts_with("export")).select(
        *SERIES, direction=pl.lit("withdrawal"), kwh="withdrawn_kwh"
    )
    injections = channels.filter(~channel.str.starts_with("import")).select(
        *SERIES, direction=pl.lit("injection"), kwh="injected_kwh"
    )
    return pl.concat([withdrawals, injections])
