"""Cut a month into sections, find how each was operated, and store all that solving it takes."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.grid.arrays import Flags, Indices
from gridsettle.metering.findings import Flag
from gridsettle.readers.network.columns import model_tables
from gridsettle.stages.grid.cutting import Cut, cut_month, with_sections
from gridsettle.stages.grid.device_positions import DevicePositions, measured_positions
from gridsettle.stages.grid.network_parts import month_parts
from gridsettle.stages.grid.operation import Operation, has_brief_closings, outage_intervals
from gridsettle.stages.grid.piece_energy import FIRST_ROW, IntervalFiles, is_scattered, regroup
from gridsettle.stages.grid.recent import Recent
from gridsettle.stages.grid.sections import CONNECTION_COLUMNS, Section, SectionFiles
from gridsettle.stages.grid.solving import operate, usual_operation
from gridsettle.stages.metering.outputs import IntervalsOutput, ScadaValues
from gridsettle.warehouse.store import Store


@dataclass(frozen=True, eq=False)
class MonthSections:
    """A month's stored sections.

    `state_index` numbers the whole site's distinct switching states in order of first use, and
    `network_index` its models. `device_rows` are those of grid.device_intervals.
    """

    cut: Cut
    sections: list[Section]
    network_index: Indices
    state_index: Indices
    device_rows: pl.DataFrame
    flags: list[Flag]


def store_sections(
    inputs: MonthInputs, intervals: IntervalsOutput, scada: ScadaValues
) -> MonthSections:
    """Store each section's models, connections and conditions."""
    executor = inputs.inbox.executor
    cut = cut_month(month_parts(inputs), intervals.connections, inputs.period)
    operation, voltage_flags = usual_operation(inputs, scada)
    sections = _without_conditions(inputs, cut, intervals, scada)
    if has_brief_closings(operation.scada):
        outages = executor.map(partial(_outages, operation), sections)
        operation = replace(operation, in_outage=np.any(list(outages), axis=0))
    operated = list(executor.map(partial(_store_conditions, operation), sections))
    hashes, state_indices, devices = zip(*operated, strict=True)
    return MonthSections(
        cut,
        [
            replace(section, files=replace(section.files, conditions=sha256))
            for section, sha256 in zip(sections, hashes, strict=True)
        ],
        operation.network_index,
        _distinct_states(np.array(state_indices)),
        pl.concat(own.rows for own in devices),
        [
            *operation.outage_flags(inputs.period),
            *voltage_flags,
            *(flag for own in devices for flag in own.flags),
        ],
    )


def _without_conditions(
    inputs: MonthInputs, cut: Cut, intervals: IntervalsOutput, scada: ScadaValues
) -> list[Section]:
    """Store each section's models and connections, and its energy if that is scattered."""
    store = inputs.snapshot.store
    placed = with_sections(intervals.connections.select(*CONNECTION_COLUMNS, FIRST_ROW), cut.buses)
    files = IntervalFiles.of(store, intervals.interval_files, placed)
    energy: list[list[str]] = [[] for _ in cut.parts]
    if is_scattered(files, placed, cut.edges):
        energy = regroup(store, inputs.inbox.executor, files, placed, cut.edges)
    by_section = placed.partition_by("section", as_dict=True, include_key=False)
    recent = Recent()
    sections = []
    for number, parts in enumerate(cut.parts):
        models = month_parts(inputs).cut_down(parts)
        own = SectionFiles(
            models={kind: store.put(table) for kind, table in model_tables(models).items()},
            connections=store.put(by_section[number,]),
            measured_devices=list(measured_positions(inputs.period, scada, models)),
            edges=cut.edges[number],
            energy=energy[number],
        )
        source = None if own.energy else files
        sections.append(Section(number, inputs.month, inputs.period, own, source, recent))
    if not month_parts(inputs).is_balanced:
        # The only section's models are objects already, and take a second to read back.
        sections[0].open_with(store, month_parts(inputs).models(cut.parts[0]))
    return sections


def _outages(usual: Operation, store: Store, section: Section) -> Flags:
    return outage_intervals(section.grid(store), usual, section.blocks(store))


def _store_conditions(
    operation: Operation, store: Store, section: Section
) -> tuple[str, Indices, DevicePositions]:
    """Return the hash of a section's conditions, its state in each interval, and its devices."""
    conditions, devices = operate(section.grid(store), operation, lambda: section.blocks(store))
    return store.put(conditions.to_frame()), conditions.state_index, devices


def _distinct_states(state_index: Indices) -> Indices:
    """Number the distinct columns of sections by intervals, in order of first use."""
    _, first, inverse = np.unique(state_index, axis=1, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse.ravel()]
