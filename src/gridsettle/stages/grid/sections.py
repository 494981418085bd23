"""A month's sections as they are stored, and the pieces that work is done on.

Voltages are not stored. They would be a third of the store, and a piece is soon solved again.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import polars as pl

from gridsettle.grid.arrays import Floats
from gridsettle.grid.model.rows import AnyNetwork
from gridsettle.grid.solve.time_series import GridSeries
from gridsettle.periods import Month, Period
from gridsettle.readers.network.columns import models_from
from gridsettle.stages.grid.conditions import Conditions
from gridsettle.stages.grid.cutting import blocks_between
from gridsettle.stages.grid.piece_energy import IntervalFiles, block_energy, regrouped_energy
from gridsettle.stages.grid.recent import PieceKey, Recent
from gridsettle.stages.grid.section_grid import LoadedBlock, SectionGrid
from gridsettle.stages.grid.solved_piece import SolvedPiece
from gridsettle.stages.grid.solving import solve_block
from gridsettle.stages.metering.outputs import ConnectionEnergy
from gridsettle.warehouse.store import Store

CONNECTION_COLUMNS = ("user_index", "meter_id", "bus_id", "phases", "kind", "first", "stop")


@dataclass(frozen=True)
class SectionFiles:
    """What a run records of a section: the hashes of its tables, and the edges of its blocks.

    `energy` has a table for each block, or none if that is read from metering.intervals.
    """

    models: dict[str, str]
    connections: str
    measured_devices: list[str]
    edges: list[int]
    energy: list[str]
    conditions: str = ""


@dataclass(frozen=True, eq=False)
class Section:
    """Some electrically separate parts in one month. It holds no arrays, and is cheap to send."""

    number: int
    month: Month
    period: Period
    files: SectionFiles
    interval_files: IntervalFiles | None
    recent: Recent

    @property
    def pieces(self) -> list["GridPiece"]:
        """A piece for each of its blocks."""
        return [GridPiece(self, block) for block in blocks_between(self.files.edges)]

    @property
    def whole(self) -> "GridPiece":
        """All its intervals as one piece."""
        return GridPiece(self, slice(0, self.period.count))

    def grid(self, store: Store) -> SectionGrid:
        """Open its models and its connections."""
        if self.number not in self.recent.grids:
            self.recent.put_away(store)
            self.recent.grids = {self.number: self._read_grid(store)}
        return self.recent.grids[self.number]

    def open_with(self, store: Store, networks: Sequence[AnyNetwork]) -> None:
        """Have `grid` use its models as they are at hand, in place of the stored ones."""
        self.recent.grids = {self.number: self._grid_of(store, networks)}

    def connections(self, store: Store) -> pl.DataFrame:
        """Read its connections, with `CONNECTION_COLUMNS` and their first_row."""
        return store.get([self.files.connections])

    def blocks(self, store: Store) -> Iterator[ConnectionEnergy]:
        """Read its energy, one block at a time."""
        return (piece.energy(store) for piece in self.pieces)

    def conditions(self, store: Store) -> Conditions:
        """Read how it was operated."""
        return Conditions.from_frame(store.get([self.files.conditions]))

    def solved(self, store: Store, block: LoadedBlock) -> GridSeries:
        """Return the voltages of one of its blocks."""
        return solve_block(self.month, block)

    def _read_grid(self, store: Store) -> SectionGrid:
        tables = {kind: store.get([sha256]) for kind, sha256 in self.files.models.items()}
        return self._grid_of(store, models_from(tables))

    def _grid_of(self, store: Store, networks: Sequence[AnyNetwork]) -> SectionGrid:
        measured = self.files.measured_devices
        return SectionGrid(networks, self.connections(store), self.period, measured)


@dataclass(frozen=True, eq=False)
class GridPiece:
    """A section in one of its blocks of intervals, or in all of them."""

    section: Section
    intervals: slice

    @property
    def _key(self) -> PieceKey:
        return self.section.number, self.intervals.start, self.intervals.stop

    def energy(self, store: Store) -> ConnectionEnergy:
        """Read its kWh and kvarh, which needs no model."""
        section = self.section
        if solved := section.recent.pieces.get(self._key):
            return solved.meters.energy
        connections = section.connections(store)
        values = self._values(store, connections)
        return block_energy(connections, section.period, self.intervals, values)

    def load(self, store: Store) -> LoadedBlock:
        """Put its energy on its grid, under the conditions that were stored."""
        self.section.recent.put_away(store)
        grid = self.section.grid(store)
        return grid.block(self.energy(store), self.section.conditions(store))

    def solve(self, store: Store, block: LoadedBlock | None = None) -> SolvedPiece:
        """Return it with its power flows. `block` is what `load` gave, if that is at hand."""
        recent = self.section.recent
        if self._key not in recent.pieces:
            block = block or self.load(store)
            solved = recent.take_out(self._key, block)
            recent.pieces[self._key] = solved or SolvedPiece(
                block, self.section.solved(store, block)
            )
        return recent.pieces[self._key]

    def _values(self, store: Store, connections: pl.DataFrame) -> Floats:
        section = self.section
        if section.interval_files:
            return self._from_files(store, section.interval_files, connections)
        edges = section.files.edges
        blocks = slice(edges.index(self.intervals.start), edges.index(self.intervals.stop))
        return regrouped_energy(store, section.files.energy[blocks], connections.height)

    def _from_files(self, store: Store, files: IntervalFiles, connections: pl.DataFrame) -> Floats:
        """Read its values. A block's are kept, since it takes decoding the whole month."""
        recent = self.section.recent
        if (values := recent.kept(self._key, "energy")) is None:
            values = files.read(store, connections, self.intervals)
            if self.intervals != self.section.whole.intervals:
                recent.keep(store, self._key, "energy", values)
        return values
