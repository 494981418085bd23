"""Put questions about some intervals of a month to each of its pieces."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, TypeVar

import numpy as np
import polars as pl

from gridsettle.allocation.inputs import SolvedPeriod, WholeSite, demand_ranks
from gridsettle.allocation.method import NetworkMethod, Options
from gridsettle.allocation.sums import SiteSums, Sums
from gridsettle.billing.costs import STEPS, cost_matrix
from gridsettle.grid.arrays import Floats, Indices, as_slice, divide_or_zero
from gridsettle.stages.grid.sections import GridPiece
from gridsettle.stages.grid.solved_month import SolvedMonth
from gridsettle.stages.grid.solved_piece import SiteSeries, SolvedPiece
from gridsettle.warehouse.store import Store

AnswerT = TypeVar("AnswerT")
NO_STEPS = pl.DataFrame(schema=STEPS)
STEP_COLUMNS = ("element_id", "first", "stop", "cost")


@dataclass(frozen=True, eq=False)
class Portion:
    """The intervals of one month that a method is given, in order, and the cost steps in them."""

    holder: SolvedMonth
    intervals: slice | Indices
    steps: pl.DataFrame = field(default_factory=lambda: NO_STEPS)

    @cached_property
    def numbers(self) -> Indices:
        """Its intervals, counted within the month."""
        return np.arange(self.holder.period.count)[self.intervals]


@dataclass(frozen=True, eq=False)
class Given:
    """What one piece has of a portion.

    intervals: counted within the month.
    columns: the places of those among the portion's.
    steps: the section's, with `first` and `stop` counted among the portion's intervals.
    part_of_cost: for each branch, the part of its whole cost that is given to this piece, if that
        is not the cost of these intervals.
    """

    piece: SolvedPiece
    period: SolvedPeriod
    intervals: Indices
    columns: slice
    steps: pl.DataFrame
    part_of_cost: Floats | None

    @cached_property
    def branch_cost(self) -> Floats:
        """The cost, as the piece's branches by its intervals of the portion."""
        branch_ids = self.piece.rows.branch_ids
        if self.part_of_cost is None:
            within = pl.col("first", "stop").clip(self.columns.start, self.columns.stop)
            return cost_matrix(self.steps.with_columns(within), branch_ids, self.columns)
        cost = pl.col("cost") * (pl.col("stop") - pl.col("first"))
        whole = self.steps.group_by("element_id").agg(cost.sort().sum(), first=0, stop=1)
        own = cost_matrix(whole, branch_ids, slice(0, 1)) * self.part_of_cost[:, None]
        return np.repeat(own / self.intervals.size, self.intervals.size, axis=1)


@dataclass(frozen=True, eq=False)
class Question(Generic[AnswerT]):
    """What to work out for a portion. `ask` runs where the piece is, and its answer is small."""

    portion: Portion
    ask: Callable[[Given], AnswerT]


@dataclass(frozen=True, eq=False)
class Answer(Generic[AnswerT]):
    """A piece's answer to the question in some place. `users` are the piece's connections."""

    question: int
    piece: GridPiece
    users: Indices
    value: AnswerT


@dataclass(frozen=True, eq=False)
class _Asked:
    """A question as it is sent with a piece. The fields are those of `Given`."""

    question: int
    ask: Callable[[Given], Any]
    intervals: Indices
    columns: slice
    steps: pl.DataFrame
    site: WholeSite | None
    part_of_cost: Floats | None = None


# A piece, and all that it is asked.
_Task = tuple[GridPiece, list[_Asked]]


def answers(
    questions: Sequence[Question[AnswerT]],
    method: tuple[NetworkMethod[Any], Options] | None = None,
    sections: Iterable[int] | None = None,
) -> Iterator[Answer[AnswerT]]:
    """Yield each piece's answers to some questions about one month. It is solved once for all.

    `method` is the network method that they run, with its options. It decides how the intervals may
    be cut. `sections` are those to ask, by default all.
    """
    holder = questions[0].portion.holder
    pieces = holder.power_flow.pieces(sections)
    if method and not method[0].by_interval and not method[0].weigh:
        pieces = [piece.section.whole for piece in pieces if piece.intervals.start == 0]
    tasks = _tasks(questions, pieces)
    if method and method[0].weigh:
        tasks = _weighed(holder, tasks, partial(_weigh, *method))
    return _answered(holder, tasks)


def site_sums(
    questions: Sequence[Question[Sums]], method: tuple[NetworkMethod[Any], Options] | None = None
) -> list[Sums]:
    """Return the answer to each question, added up over all pieces."""
    count = questions[0].portion.holder.connections.height
    sums = [SiteSums(count) for _ in questions]
    for answer in answers(questions, method):
        sums[answer.question].add(answer.users, answer.value)
    return [own.total for own in sums]


def _tasks(questions: Sequence[Question[Any]], pieces: list[GridPiece]) -> list[_Task]:
    """Return the pieces that have any of the questions' intervals, with what each is asked."""
    asked: dict[GridPiece, list[_Asked]] = {piece: [] for piece in pieces}
    sections = list({piece.section.number for piece in pieces})
    for number, question in enumerate(questions):
        portion = question.portion
        steps = _steps_by_section(portion, sections)
        site = _whole_site(portion)
        for piece in pieces:
            edges = [piece.intervals.start, piece.intervals.stop]
            columns = slice(*np.searchsorted(portion.numbers, edges).tolist())
            if columns.start < columns.stop:
                asked[piece].append(
                    _Asked(
                        number,
                        question.ask,
                        portion.numbers[columns],
                        columns,
                        steps.get((piece.section.number,), NO_STEPS),
                        site.select(columns) if site else None,
                    )
                )
    return [(piece, own) for piece, own in asked.items() if own]


def _steps_by_section(portion: Portion, sections: list[int]) -> dict[Any, pl.DataFrame]:
    """Return the steps of each section's branches, counted among the portion's intervals."""
    if portion.steps.is_empty():
        return {}
    branches = portion.holder.power_flow.branches.filter(pl.col("section").is_in(sections))
    steps = portion.steps.select(STEP_COLUMNS).join(
        branches.select("section", element_id="branch_id"), on="element_id", maintain_order="left"
    )
    counted = steps.with_columns(
        pl.Series(edge, np.searchsorted(portion.numbers, steps[edge].to_numpy()))
        for edge in ("first", "stop")
    )
    return counted.partition_by("section", as_dict=True, include_key=False)


def _whole_site(portion: Portion) -> WholeSite | None:
    series = portion.holder.series
    if series.linearised_loss_mw is None or series.demand_kwh is None:
        return None
    ranks = demand_ranks(series.demand_kwh[portion.numbers])
    return WholeSite(series.linearised_loss_mw[portion.numbers], ranks, ranks.size)


def _answered(holder: SolvedMonth, tasks: list[_Task]) -> Iterator[Answer[Any]]:
    results = holder.power_flow.map(partial(_answer, holder.series), tasks)
    for (piece, asked), (users, values) in zip(tasks, results, strict=True):
        for own, value in zip(asked, values, strict=True):
            yield Answer(own.question, piece, users, value)


def _answer(series: SiteSeries, store: Store, task: _Task) -> tuple[Indices, list[Any]]:
    """Solve a piece, and return its connections and its answers."""
    piece, asked = task
    solved = piece.solve(store)
    arrays = solved.arrays(series)
    values = []
    for own in asked:
        selected = arrays.select(as_slice(own.intervals - piece.intervals.start))
        period = replace(selected, site=own.site)
        given = Given(solved, period, own.intervals, own.columns, own.steps, own.part_of_cost)
        values.append(own.ask(given))
    return solved.users, values


def _weigh(method: NetworkMethod[Any], options: Options, given: Given) -> Floats:
    assert method.weigh
    return method.weigh(given.period, options)


def _weighed(
    holder: SolvedMonth, tasks: list[_Task], weigh: Callable[[Given], Floats]
) -> list[_Task]:
    """Divide each branch's cost among the blocks of its section, by a first round of questions."""
    in_blocks = [
        (piece, [replace(own, ask=weigh) for own in asked])
        for piece, asked in tasks
        if len(piece.section.pieces) > 1
    ]
    weights = {}
    totals: dict[tuple[int, int], Any] = defaultdict(float)
    for answer in _answered(holder, in_blocks):
        weights[answer.piece, answer.question] = answer.value
        totals[answer.piece.section.number, answer.question] += answer.value

    def with_part(piece: GridPiece, own: _Asked) -> _Asked:
        if (weight := weights.get((piece, own.question))) is None:
            return own
        total = totals[piece.section.number, own.question]
        return replace(own, part_of_cost=divide_or_zero(weight, total))

    return [(piece, [with_part(piece, own) for own in asked]) for piece, asked in tasks]
