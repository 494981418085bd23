"""Run a month's stages, reusing each result whose fingerprint is already in the store."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from traceback import clear_frames
from typing import TypeVar, cast

from gridsettle.digests import digest
from gridsettle.engine.code_version import code_version, library_versions, stage_code_digest
from gridsettle.engine.executors import StageExecutor
from gridsettle.engine.memory import release_memory
from gridsettle.engine.month_inputs import MonthInputs
from gridsettle.engine.stage import Stage, StageOutput, Stored, upstream_of
from gridsettle.engine.storing import store_result
from gridsettle.errors import SettlementError
from gridsettle.site.folder import RATES_FOLDER
from gridsettle.site.study import PRICE_LIST
from gridsettle.warehouse.catalog import AppliedTariff, RunRecord, Severity, StageResult

T = TypeVar("T")
OutputT = TypeVar("OutputT", bound=StageOutput)


@dataclass
class MonthRun:
    """One month on its way through the stages. No stage ever sees this object."""

    stages: Mapping[str, Stage[StageOutput]]
    inputs: MonthInputs
    executor: StageExecutor | None = None
    done: dict[str, StageResult] = field(default_factory=dict)
    _outputs: dict[str, StageOutput] = field(default_factory=dict)
    _failures: dict[str, Exception] = field(default_factory=dict)
    _ended: bool = False

    def adopt(self, result: StageResult) -> None:
        """Take a stage's result from another run as this run's own."""
        self.done[result.name] = result

    def sources(self, name: str) -> dict[str, str]:
        """Hash everything that a stage uses, other than its upstream stages."""
        stage = self.stages[name]
        settings = self.inputs.settings
        return {
            **self._call(stage.sources, self.inputs),
            "time zone or interval": digest(settings.timezone, settings.interval_minutes),
            "code": stage_code_digest(stage.module),
        }

    def result(self, name: str) -> StageResult:
        """Return the stage's result, computing it if none is stored.

        A failed check of its own does not raise here; `passed` does that.
        """
        if name in self._failures:
            raise self._failures[name]
        if name not in self.done:
            stage = self.stages[name]
            fingerprint, sources = self._identify(stage)
            try:
                stored = self._reusable(stage, fingerprint)
                self.done[name] = stored or self._compute(stage, fingerprint, sources)
            except Exception as error:  # kept, so that the work is not done again
                clear_frames(error.__traceback__)  # or it would hold on to the stage's arrays
                self._failures[name] = error
                raise
            if stage.frees_inputs:
                self.inputs.forget()
            release_memory()
        return self.done[name]

    def reuse(self, name: str) -> bool:
        """Take a stage's result from the store, and say whether it was there.

        Nothing is computed, provided that its upstream stages are done.
        """
        stage = self.stages[name]
        fingerprint, _ = self._identify(stage)
        if stored := self._reusable(stage, fingerprint):
            self.adopt(stored)
        return stored is not None

    def passed(self, name: str) -> StageResult:
        """Return the stage's result, or raise if it failed a check that stops the run."""
        result = self.result(name)
        for check in result.checks:
            if check.severity is Severity.STOPS_RUN and not check.passed:
                raise SettlementError(
                    f"The check {check.name} failed. {check.detail}",
                    check.remedy,
                    str(self.inputs.month),
                )
        return result

    def output(self, output_class: type[OutputT]) -> OutputT:
        """Return a stage's typed output, once it has passed its checks."""
        name = output_class.stage_name
        result = self.passed(name)
        if name not in self._outputs:
            self._outputs[name] = self._call(output_class, self._stored(result))
        return cast(OutputT, self._outputs[name])

    def record(self, run_id: str) -> RunRecord:
        """Finish every stage, and describe the run. A run that was stopped has no record."""
        stages = {}
        failed_stages = {}
        for name, stage in self.stages.items():
            try:
                stages[name] = self.passed(name)
            except Exception as error:
                if stage.needed_for_bills:
                    raise
                is_refusal = isinstance(error, SettlementError)
                failed_stages[name] = str(error) if is_refusal else repr(error)
        self.release()
        inputs = self.inputs
        if not self._ended:
            self._ended = True
            inputs.inbox.tracker.month_ended()
        snapshot = inputs.snapshot
        return RunRecord(
            run_id=run_id,
            month=str(inputs.month),
            started_at=snapshot.taken_at,
            timezone=inputs.settings.timezone,
            interval_minutes=inputs.settings.interval_minutes,
            currency=inputs.settings.currency,
            decimals=snapshot.money.decimals,
            code_version=code_version(),
            libraries=library_versions(),
            files={
                name: file
                for name, file in snapshot.files.items()
                if name in inputs.consulted
                or name == PRICE_LIST
                or not name.startswith(("inbox/", "planning/", f"{RATES_FOLDER}/"))
            },
            notes={
                name: list(dict.fromkeys(notes))
                for name, notes in snapshot.notes.items()
                if notes and not name.startswith("inbox/")
            }
            | inputs.inbox.notes_on_skipped(),
            tariffs=[
                AppliedTariff(
                    tariff_id=part.tariff.id,
                    applies_from=inputs.period.instant(part.first),
                    applies_to=inputs.period.instant(part.stop),
                    path=part.file.name,
                    tariff_text=part.file.text,
                )
                for part in inputs.tariff_parts
            ],
            uses={str(month): run.run_id for month, run in inputs.uses.items()},
            stages=stages,
            failed_stages=failed_stages,
        )

    def release(self) -> None:
        """Let go of the month's arrays. The results stay, and can be read from the store.

        A run is part of circles of references, and the garbage collector may not come to them
        before several more months have piled up.
        """
        self._outputs.clear()
        self.inputs.forget()

    def _identify(self, stage: Stage[StageOutput]) -> tuple[str, dict[str, str]]:
        """Return a stage's fingerprint, and the sources that went into it."""
        upstream = [self.passed(other).digest for other in stage.upstream]
        sources = self.sources(stage.name)
        return digest(stage.name, str(self.inputs.month), sources, upstream), sources

    def _call(self, function: Callable[..., T], first_argument: object) -> T:
        """Call a function with the upstream outputs that its signature names."""
        upstream = {name: self.output(output) for name, output in upstream_of(function).items()}
        return function(first_argument, **upstream)

    def _stored(self, result: StageResult) -> Stored:
        inputs = self.inputs
        store = inputs.snapshot.store
        return Stored(store, inputs.month, inputs.period, result, inputs.inbox.executor)

    def _reusable(self, stage: Stage[StageOutput], fingerprint: str) -> StageResult | None:
        store = self.inputs.snapshot.store
        ahead = self.executor.finished(self.inputs.month) if self.executor else []
        found = next((result for result in ahead if result.fingerprint == fingerprint), None)
        if not found and (memo := store.recall(f"memos/{fingerprint}.json")):
            found = StageResult.model_validate(memo | {"reused": True})
        if not found or not store.can_reuse(found.files, f"{stage.name} of {self.inputs.month}"):
            return None
        output = self._call(stage.output, self._stored(found))
        return found if stage.can_reuse(self.inputs, output) else None

    def _compute(
        self, stage: Stage[StageOutput], fingerprint: str, sources: dict[str, str]
    ) -> StageResult:
        inputs = self.inputs
        inputs.inbox.tracker.stage_began(len(self.done) / len(self.stages))
        inputs.inbox.progress(f"{inputs.month} {stage.name.replace('_', ' ')}")
        computed = self._call(stage.compute, inputs)
        store = inputs.snapshot.store
        result = store_result(store, inputs.month, stage, computed, fingerprint, sources)
        if computed.output:
            self._outputs[stage.name] = computed.output(self._stored(result))
        return result
