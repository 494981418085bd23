"""The sections of a tariff that name a method. Each method declares its own options."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, WithJsonSchema, create_model, model_validator

from gridsettle.allocation.method import Options
from gridsettle.allocation.peaks import PeakKind, PeakRule, peak_rule
from gridsettle.allocation.registry import (
    LATEST_EDITION,
    LOSS_OPTIONS,
    NETWORK_METHODS,
    NETWORK_OPTIONS,
    network_method,
)
from gridsettle.allocation.residuals import Basis
from gridsettle.errors import suggest
from gridsettle.site.documents import Section

MOST_PEAKS = 366
Edition = Annotated[int, Field(ge=1, le=LATEST_EDITION, strict=True)]


def _named_in(known: Iterable[str]) -> AfterValidator:
    """Return a validator that refuses an unknown name, and suggests the nearest."""

    def check(name: str) -> str:
        if name not in known:
            raise ValueError(suggest(name, known))
        return name

    return AfterValidator(check)


class _MethodRule(Section):
    """A section that names a method, and sets any of that method's options."""

    options_by_method: ClassVar[Mapping[str, type[Options]]]

    method: str

    @property
    def options(self) -> Options:
        """The method's options: those that the tariff sets, and the defaults of the rest."""
        return self.options_by_method[self.method].model_validate(self._given_options())

    def _given_options(self) -> dict[str, Any]:
        keys = {key for options in self.options_by_method.values() for key in options.model_fields}
        return {key: value for key, value in self if key in keys and value is not None}

    @model_validator(mode="after")
    def _options_fit_the_method(self) -> Self:
        declared = self.options_by_method[self.method]
        given = self._given_options()
        if foreign := sorted(given.keys() - declared.model_fields.keys()):
            raise ValueError(f"The method {self.method} has no {foreign[0]}. Remove it")
        for key, field in declared.model_fields.items():
            if field.is_required() and key not in given:
                raise ValueError(f"The method {self.method} needs a {key}. Add it")
        declared.model_validate(given)
        return self


def _with_option_keys(options_by_method: Mapping[str, type[Options]]) -> type[_MethodRule]:
    """Return a section with a key for each option of any of the methods.

    A misspelt key is then refused like any other. Values are left to the named method, since
    two methods may bound one key differently.
    """
    forms: dict[str, list[Any]] = defaultdict(list)
    for options in options_by_method.values():
        for key, schema in options.model_json_schema()["properties"].items():
            forms[key] += schema.get("anyOf", [schema])
    fields: dict[str, Any] = {
        key: (Annotated[Any, WithJsonSchema({"anyOf": schemas})], None)
        for key, schemas in forms.items()
    }
    section = create_model("OptionKeys", __base__=_MethodRule, **fields)
    section.options_by_method = options_by_method
    return section


# mypy cannot follow a base class that is made at run time.
if TYPE_CHECKING:
    _LossKeys = _MethodRule
    _NetworkKeys = _MethodRule
else:
    _LossKeys = _with_option_keys(LOSS_OPTIONS)
    _NetworkKeys = _with_option_keys(NETWORK_OPTIONS)


class EnergyRule(Section):
    """Whether energy is billed too, at the supply point's price."""

    enabled: bool = True


class LossRule(_LossKeys):
    """How losses are shared. With `offset_surplus`, any surplus lowers the network's cost.

    `residual` says who bears the shared losses and unaccounted energy.
    """

    method: Annotated[str, _named_in(LOSS_OPTIONS)]
    offset_surplus: bool = True
    residual: Basis | None = None


class NetworkRule(_NetworkKeys):
    """How a pool of network cost is shared, at which peaks, and who bears its residual.

    A key that is None takes its default from the method and the tariff's edition.
    """

    method: Annotated[str, _named_in(NETWORK_OPTIONS)]
    peak_window: Literal["month", "year"] = "month"
    peak: PeakKind | None = None
    peak_count: int | None = Field(default=None, ge=1, le=MOST_PEAKS, strict=True)
    residual: Basis | None = None

    def peak_rule(self, edition: int) -> PeakRule:
        """Return the peaks that a method with a peak bills on, in a tariff of this edition."""
        return peak_rule(network_method(self.method, edition), edition, self.peak, self.peak_count)

    @model_validator(mode="after")
    def _peak_fits_the_method(self) -> Self:
        method = NETWORK_METHODS.get(self.method)
        if method and method.has_peak:
            return self
        given = {
            'peak_window = "year"': self.peak_window == "year",
            "peak": self.peak,
            "peak_count": self.peak_count,
        }
        for key, is_given in given.items():
            if is_given:
                with_peak = [name for name, known in NETWORK_METHODS.items() if known.has_peak]
                raise ValueError(
                    f"{key} needs a method that bills at the network's peak, not {self.method}. "
                    f"Remove it, or choose one of {', '.join(with_peak)}"
                )
        return self


class PostageRule(NetworkRule):
    """How a pool without a location is shared."""

    method: Literal["postage_energy", "postage_peak", "own_peak"] = "postage_energy"

    @model_validator(mode="after")
    def _has_one_unit(self) -> Self:
        if self._given_options().get("energy_share"):
            raise ValueError(
                "This pool is billed as one line, so it has no energy_share. Remove it"
            )
        return self
