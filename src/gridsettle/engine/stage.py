"""What a stage is: a function from site inputs and upstream outputs to its own output.

A stage's functions name their upstream stages in their signatures, by output class:

    def power_flow(inputs: MonthInputs, intervals: IntervalsOutput) -> Computed[PowerFlowOutput]

The runner passes those outputs and no others, so the signatures are the graph.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from inspect import signature
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

import polars as pl

from gridsettle.data_contracts.base import Contract
from gridsettle.digests import text_digest
from gridsettle.engine.pieces import PieceExecutor
from gridsettle.engine.table_parts import TableKey, WrittenParts
from gridsettle.periods import Month, Period
from gridsettle.warehouse.catalog import Severity, StageResult
from gridsettle.warehouse.store import Store

if TYPE_CHECKING:
    from gridsettle.grid.arrays import Floats


@dataclass(frozen=True)
class Check:
    """A test of a stage's result. `severity` says what its failure stops."""

    name: str
    severity: Severity
    description: str
    remedy: str


CONTRACTS = Check(
    "data_contract",
    Severity.STOPS_RUN,
    "Every table of the stage meets its pandera contract: types, ranges and keys.",
    "This is a defect in gridsettle. Please report it with this message.",
)


@dataclass(frozen=True)
class Stored:
    """One stage's result for one month, and the store that holds its tables.

    Only the stage's output class reads it, so only that class knows the stored names.
    `executor` works on its pieces, if not this process.
    """

    store: Store
    month: Month
    period: Period
    result: StageResult
    executor: PieceExecutor | None = None

    @property
    def facts(self) -> Mapping[str, Any]:
        return self.result.facts

    def has_table(self, name: str) -> bool:
        """Say whether the table was stored. A run of an older version may lack it."""
        return name in self.result.tables

    def table(self, name: str, columns: Sequence[str] | None = None) -> pl.DataFrame:
        """Read one of the result's tables."""
        return self.store.get(self.result.tables[name], columns)

    def parts(self, name: str, columns: Sequence[str] | None = None) -> Iterator[pl.DataFrame]:
        """Read a large table one stored file at a time."""
        return (self.store.get([part], columns) for part in self.result.tables[name])

    def paths(self, name: str) -> list[Path]:
        """Return the files of one of the result's tables, once they are found intact."""
        return self.store.tables(self.result.tables[name])

    def matrix(self, name: str, column: str) -> "Floats":
        """Read a column as elements by intervals. Nulls become zeros.

        The table must have every element in every interval, element by element.
        """
        values = self.table(name, [column])[column].fill_null(0).to_numpy()
        return values.reshape(-1, self.period.count)


class StageOutput:
    """A typed view of what one stage stored for one month. Tables are read when first used.

    A subclass may take upstream outputs in its constructor, named as a stage's function does.
    """

    stage_name: ClassVar[str]

    def __init__(self, stored: Stored) -> None:
        self._stored = stored

    @property
    def month(self) -> Month:
        return self._stored.month

    @property
    def period(self) -> Period:
        return self._stored.period

    @property
    def digest(self) -> str:
        """The hash of all that later stages depend on."""
        return self._stored.result.digest


OutputT = TypeVar("OutputT", bound=StageOutput, covariant=True)


@dataclass(frozen=True)
class Computed(Generic[OutputT]):
    """What a stage hands to the runner, to be validated and stored.

    tables: those under a contract are published; those under a plain name are for later stages.
        A large table comes in parts, no two of which share a key. Pieces write their own.
    checks: whether each check passed, and a sentence that says what was found.
    digest: narrows what later stages depend on, which is otherwise every table and fact.
    output: builds the stage's output around arrays that are still in memory, so that later
        stages need not read them back. They must equal what would be read, bit for bit.
    """

    tables: Mapping[TableKey, pl.DataFrame | Iterable[pl.DataFrame] | WrittenParts]
    facts: dict[str, Any] = field(default_factory=dict)
    checks: Mapping[Check, tuple[bool, str]] = field(default_factory=dict)
    digest: str | None = None
    output: Callable[[Stored], OutputT] | None = None


def upstream_of(function: Callable[..., object]) -> dict[str, type[StageOutput]]:
    """Return the parameters of a function, or of a constructor, that take a stage's output."""
    return {
        name: parameter.annotation
        for name, parameter in signature(function).parameters.items()
        if isinstance(parameter.annotation, type) and issubclass(parameter.annotation, StageOutput)
    }


@dataclass(frozen=True)
class Stage(Generic[OutputT]):
    """One step of a month's settlement.

    compute: takes the month's inputs and then the upstream outputs that its signature names.
    sources: is called likewise, and hashes each site input that `compute` uses, under a label
        that users read in `status`.
    can_reuse: takes the month's inputs and a stored output, and may turn it down.
    needed_for_bills: if false, the month is published even when this stage fails.
    frees_inputs: what `MonthInputs.once` holds is dropped after it, as later stages need little.
    """

    output: type[OutputT]
    description: str
    compute: Callable[..., Computed[OutputT]]
    sources: Callable[..., dict[str, str]] = lambda inputs: {}
    contracts: tuple[type[Contract], ...] = ()
    own_checks: tuple[Check, ...] = ()
    can_reuse: Callable[..., bool] = lambda inputs, output: True
    needed_for_bills: bool = True
    frees_inputs: bool = False

    def __post_init__(self) -> None:
        """Refuse an input that the fingerprint, which follows `compute`, would not cover."""
        declared = set(upstream_of(self.compute).values())
        for function in (self.sources, self.output):
            for name, output in upstream_of(function).items():
                if output not in declared:
                    raise TypeError(f"{self.name} uses {name}, which its function does not take.")

    @property
    def name(self) -> str:
        return self.output.stage_name

    @property
    def module(self) -> str:
        """The name of the module that computes the stage."""
        return self.compute.__module__

    @property
    def upstream(self) -> tuple[str, ...]:
        """The names of the stages whose outputs this one takes."""
        return tuple(output.stage_name for output in upstream_of(self.compute).values())

    @property
    def sources_need_upstream(self) -> bool:
        """Whether its sources can be hashed only once upstream stages have run."""
        return bool(upstream_of(self.sources))

    @property
    def checks(self) -> tuple[Check, ...]:
        return (CONTRACTS, *self.own_checks) if self.contracts else self.own_checks


def frame_digest(frame: pl.DataFrame, rows_at_once: int = 50_000) -> str:
    """Hash a frame by its content, whatever the library's memory layout."""
    firsts = range(0, max(frame.height, 1), rows_at_once)
    return text_digest(
        frame.slice(first, rows_at_once).write_csv(include_header=first == 0) for first in firsts
    )
