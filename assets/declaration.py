"""Declare an asset once, and define it for any site.

`dagster.asset` fixes an asset's key, partitions and resource as the module is imported. Each site
has its own, so `site_asset` keeps the function until `SiteAsset.define` is given a site.
"""

import inspect
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import dagster as dg

from gridsettle.assets.metadata import stage_metadata
from gridsettle.assets.resources import OpenSite
from gridsettle.engine.code_version import stage_code_digest
from gridsettle.engine.stage import Stage, StageOutput
from gridsettle.errors import SettlementError
from gridsettle.warehouse.catalog import Severity

AssetFunction = Callable[[dg.AssetExecutionContext, OpenSite], dg.MaterializeResult[None] | None]


@dataclass(frozen=True)
class Namespace:
    """The names of one site's definitions, which a prefix keeps apart from any others."""

    prefix: str | None = None

    def __post_init__(self) -> None:
        if self.prefix is not None and not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]*", self.prefix):
            raise SettlementError(
                f"'{self.prefix}' cannot be a prefix of Dagster's names.",
                "Start with a letter, and use only letters, digits and underscores.",
            )

    def name(self, plain_name: str) -> str:
        """Return the name of a job, schedule, sensor, group or resource."""
        return f"{self.prefix}_{plain_name}" if self.prefix else plain_name

    def key(self, asset: "SiteAsset") -> dg.AssetKey:
        """Return an asset's key, under the prefix if there is one."""
        return dg.AssetKey([self.prefix, asset.name] if self.prefix else asset.name)

    @property
    def resource_key(self) -> str:
        return self.name("site")


@dataclass(frozen=True, eq=False)
class SiteAsset:
    """An asset of any site. Its name is its function's, and its group is its module's.

    One that has a `config` may return nothing when it is run without any.
    """

    function: AssetFunction
    deps: Sequence["SiteAsset"]
    stage: Stage[StageOutput] | None
    metadata: Mapping[str, Any]
    kinds: set[str] | None
    config: type[dg.Config] | None

    @property
    def name(self) -> str:
        return self.function.__name__

    @property
    def group(self) -> str:
        return self.function.__module__.rpartition(".")[2]

    def define(
        self,
        names: Namespace,
        months: dg.TimeWindowPartitionsDefinition | None,
        unused: Sequence["SiteAsset"] = (),
    ) -> dg.AssetsDefinition:
        """Make the Dagster asset of one site, without edges from the assets that it never uses."""
        stage = self.stage
        check_specs = [
            dg.AssetCheckSpec(
                check.name,
                asset=names.key(self),
                description=check.description,
                blocking=check.severity is Severity.STOPS_RUN,
                partitions_def=months,
            )
            for check in (stage.checks if stage else ())
        ]

        @dg.asset(
            key=names.key(self),
            description=stage.description if stage else inspect.getdoc(self.function),
            group_name=names.name(self.group),
            deps=[names.key(asset) for asset in self.deps if asset not in unused],
            partitions_def=months,
            check_specs=check_specs,
            code_version=stage_code_digest(stage.module)[:12] if stage else None,
            metadata={**(stage_metadata(stage) if stage else {}), **self.metadata},
            kinds=self.kinds,
            config_schema=self.config.to_fields_dict() if self.config else None,
            output_required=not self.config,
            required_resource_keys={names.resource_key},
        )
        def compute(context: dg.AssetExecutionContext) -> Iterator[dg.MaterializeResult[None]]:
            site: OpenSite = getattr(context.resources, names.resource_key)
            with site.working_on(context):
                result = self.function(context, site)
            if result:
                yield result

        return compute


def site_asset(
    *,
    deps: Sequence[SiteAsset] = (),
    stage: Stage[StageOutput] | None = None,
    metadata: Mapping[str, Any] | None = None,
    kinds: set[str] | None = None,
    config: type[dg.Config] | None = None,
) -> Callable[[AssetFunction], SiteAsset]:
    """Declare an asset. `stage` gives it a description, checks, tables and a code version."""
    return lambda function: SiteAsset(function, deps, stage, metadata or {}, kinds, config)
