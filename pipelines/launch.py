"""Run the Dagster job in this process."""

from collections.abc import Callable, Iterator, Sequence

from gridsettle.assets.session import USAGE_TAG
from gridsettle.periods import Month
from gridsettle.pipelines.build import JOB, build_definitions, monthly
from gridsettle.pipelines.instance import open_instance
from gridsettle.site.folder import Site
from gridsettle.stages.inbox import Progress

QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}


def settle(
    site: Site,
    months: Sequence[Month],
    progress: Progress,
    wanted: Callable[[Month], bool] = lambda month: True,
    usage: bool = False,
) -> Iterator[Month]:
    """One Dagster run for each month, which is yielded once published. A failure stops all."""
    errors: list[BaseException] = []
    partitions = monthly(min(months), max(months), site.settings().timezone)
    job = build_definitions(site.root, partitions, progress, errors.append).resolve_job_def(JOB)
    with open_instance(site) as instance:
        for month in filter(wanted, months):
            result = job.execute_in_process(
                QUIET,
                instance,
                str(month),
                raise_on_error=False,
                tags={USAGE_TAG: "true"} if usage else None,
            )
            if errors:
                raise errors[0] if isinstance(errors[0], Exception) else KeyboardInterrupt()
            if not result.success:
                failures = [
                    str(event.event_specific_data)
                    for event in result.all_events
                    if event.is_failure
                ]
                raise RuntimeError("\n".join(failures)) if failures else KeyboardInterrupt()
            yield month
