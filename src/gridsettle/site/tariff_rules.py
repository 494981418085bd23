"""The sections of a tariff that name a method. Each method declares its own options."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, WithJsonSchema, create_model, model_validator

from gridsettle.allocation.method import Options
from gridsettle.allocation.registry import LOSS_OPTIONS, NETWORK_METHODS, NETWORK_OPTIONS
from gridsettle.errors import suggest
from gridsettle.site.documents import Section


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
    """How losses are shared. With `offset_surplus`, any surplus lowers the network's cost."""

    method: Annotated[str, _named_in(LOSS_OPTIONS)]
    offset_surplus: bool = True


class NetworkRule(_NetworkKeys):
    """How a pool of network cost is shared, and over which window its peak is found."""

    method: Annotated[str, _named_in(NETWORK_OPTIONS)]
    peak_window: Literal["month", "year"] = "month"

    @model_validator(mode="after")
    def _window_fits_the_method(self) -> Self:
        method = NETWORK_METHODS.get(self.method)
        if self.peak_window == "year" and not (method and method.at_peak):
            raise ValueError(
                f'peak_window = "year" needs a method that bills at the peak, not {self.method}'
            )
        return self


class PostageRule(NetworkRule):
    """How a pool without a location is shared."""

    method: Literal["postage_energy", "postage_peak"] = "postage_energy"
