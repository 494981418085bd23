"""Take one portion of a network charge apart by branch, piece by piece."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import polars as pl
import scipy

from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.grid.arrays import Indices, Sparse
from gridsettle.stages.allocation.portions import Given, Portion, Question, answers

OWNER = ("meter_id", "account_id")


def separate_shares(
    method: NetworkMethod[Any], options: Options, portion: Portion, owners: pl.DataFrame
) -> pl.DataFrame:
    """Return branch_id, `OWNER` and share. `owners` has each one's `part` of some connections."""
    rows = _of_pieces(_separately, method, options, portion, owners)
    return rows.join(owners, on="user_index").select(
        "branch_id", *OWNER, share=pl.col("share") * pl.col("part")
    )


def joint_shares(
    method: NetworkMethod[Any], options: Options, portion: Portion, owners: pl.DataFrame
) -> pl.DataFrame:
    """Return the same for all the owners between them, with nulls for `OWNER`."""
    rows = _of_pieces(_jointly, method, options, portion, owners)
    return rows.select("branch_id", **dict.fromkeys(OWNER, pl.lit(None, pl.String)), share="share")


def _of_pieces(
    find: Callable[[NetworkMethod[Any], Options, pl.DataFrame, Given], pl.DataFrame],
    method: NetworkMethod[Any],
    options: Options,
    portion: Portion,
    owners: pl.DataFrame,
) -> pl.DataFrame:
    """Return branch_id, user_index and share from each piece that has any of the owners."""
    holder = portion.holder
    sections = holder.power_flow.sections_of(holder.connections[owners["user_index"]])
    ask = partial(find, method, options, owners.select("user_index", "part"))
    found = answers([Question(portion, ask)], (method, options), sections)
    return pl.concat(answer.value for answer in found)


def _own(owners: pl.DataFrame, given: Given) -> tuple[Indices, pl.DataFrame]:
    """Return the owners' rows that are in a piece, and their places among its connections."""
    users = given.piece.users
    own = owners.filter(np.isin(owners["user_index"].to_numpy(), users))
    return np.searchsorted(users, own["user_index"].to_numpy()), own


def _separately(
    method: NetworkMethod[Any], options: Options, owners: pl.DataFrame, given: Given
) -> pl.DataFrame:
    assert method.by_branch
    connections = np.unique(_own(owners, given)[0])
    shares = method.by_branch(given.period, given.branch_cost, options, connections)
    return _rows(given, scipy.sparse.coo_array(shares), connections)


def _jointly(
    method: NetworkMethod[Any], options: Options, owners: pl.DataFrame, given: Given
) -> pl.DataFrame:
    assert method.together
    period = given.period
    connections, own = _own(owners, given)
    part = np.bincount(connections, own["part"], len(period.kwh))[:, None]
    if (own["part"] != 1).any():
        period = replace(period, kwh=period.kwh * part, kvarh=period.kvarh * part)
    shares = method.together(period, given.branch_cost, options, np.flatnonzero(part))
    return _rows(given, scipy.sparse.coo_array(shares[:, None]), np.zeros(1, np.int64))


def _rows(given: Given, shares: Sparse, connections: Indices) -> pl.DataFrame:
    """Return branch_id, user_index and share, from an array of branches by `connections`."""
    branch, column = shares.coords
    return pl.DataFrame(
        {
            "branch_id": pl.Series(given.piece.rows.branch_ids, dtype=pl.String).gather(branch),
            "user_index": given.piece.users[connections[column]],
            "share": shares.data,
        }
    )
