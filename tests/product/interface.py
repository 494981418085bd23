"""Describe the product's public interface in the words of released.toml.

Each function returns a list of plain statements for each named thing. A statement ends in
"required" if a user has to supply what it names.
"""

import inspect
from dataclasses import fields

import polars as pl
import typer

from gridsettle import api
from gridsettle.allocation.registry import LOSS_OPTIONS, NETWORK_OPTIONS
from gridsettle.cli import app
from gridsettle.data_contracts.base import describe
from gridsettle.data_contracts.published import SITE_FILES
from gridsettle.pipelines.definitions import site_definitions
from gridsettle.site.additions import Additions
from gridsettle.site.settings import Settings
from gridsettle.site.study import StudySettings
from gridsettle.site.tariffs import Tariff


def commands():
    found = {}
    for name, command in typer.main.get_command(app).commands.items():
        found[name] = []
        arguments = [each for each in command.params if each.param_type_name == "argument"]
        for parameter in command.params:
            if parameter in arguments:
                forms = [f"argument {arguments.index(parameter)}{' ...' * (parameter.nargs < 0)}"]
            else:
                forms = [flag if parameter.is_flag else f"{flag} VALUE" for flag in parameter.opts]
            default = "required" if parameter.required else f"= {parameter.default}"
            found[name] += [f"{form} {default}" for form in forms]
    return found


def site_files():
    files = {}
    for table in map(describe, SITE_FILES):
        statements = files[table.name] = []
        for column in table.columns:
            need = "optional" if column.nullable else "required"
            statements.append(f"{column.name} {column.sql_type} {need}")
            statements += [f"{column.name} may be {choice}" for choice in column.choices]
    return files


def documents():
    found = {}
    models = {
        "site.toml": Settings,
        "tariff": Tariff,
        "study.toml": StudySettings,
        "additions": Additions,
    }
    for name, model in models.items():
        schema = model.model_json_schema()
        found |= _sections(name, schema, schema.get("$defs", {}))
    found["loss methods"] = list(LOSS_OPTIONS)
    found["network methods"] = list(NETWORK_OPTIONS)
    return found


def _sections(name, schema, definitions):
    """The keys of a TOML table, and of the tables within it, from its JSON schema."""
    sections = {name: []}
    for key, field in schema["properties"].items():
        if key in schema.get("required", ()):
            sections[name].append(f"{key} required")
        elif isinstance(field.get("default"), str | int | float):
            sections[name].append(f"{key} = {field['default']}")
        for form in field.get("anyOf", [field]):
            if reference := form.get("items", form).get("$ref"):
                inner = definitions[reference.rpartition("/")[2]]
                sections |= _sections(f"{name} {key}", inner, definitions)
            elif "enum" in form:
                sections[name] += [f"{key} may be {choice}" for choice in form["enum"]]
            elif form["type"] != "null":
                sections[name].append(f"{key} takes {form.get('format', form['type'])}")
    return sections


def tables(site):
    columns = site.rows(
        "SELECT table_schema || '.' || table_name, list(column_name || ' ' || data_type "
        "ORDER BY ordinal_position) FROM information_schema.columns GROUP BY ALL ORDER BY 1"
    )
    return dict(columns)


def dagster_names(site):
    repository = site_definitions(site.root).get_repository_def()
    graph = repository.asset_graph
    return {
        "assets": sorted(
            f"{node.key.to_user_string()} in {node.group_name}" for node in graph.asset_nodes
        ),
        "checks": sorted(key.to_user_string() for key in graph.asset_check_keys),
        "jobs": sorted(name for name in repository.job_names if not name.startswith("__")),
        "schedules": sorted(schedule.name for schedule in repository.schedule_defs),
        "sensors": sorted(sensor.name for sensor in repository.sensor_defs),
    }


def api_signatures():
    found = {"names": list(api.__all__)}
    for name in api.__all__:
        if inspect.isfunction(function := getattr(api, name)):
            found[name] = []
            for place, parameter in enumerate(inspect.signature(function).parameters.values()):
                passed = "by keyword" if parameter.kind is parameter.KEYWORD_ONLY else f"at {place}"
                is_required = parameter.default is parameter.empty
                default = "required" if is_required else f"= {parameter.default!r}"
                found[name].append(f"{parameter.name} {passed} {default}")
    return found


def api_results(site):
    explanation = api.explain(site.root, "2016-01", meter="shop")
    comparison = api.compare(site.root, "2016-01", without="pv")
    factors = api.factors(site.root, "2016-01")
    frames = {
        "charges": api.charges(site.root, "2016-01"),
        "bus_rates": api.bus_rates(site.root, "2016-01"),
    }
    found = {}
    for result in (explanation, comparison, factors):
        name = type(result).__name__
        values = {field.name: getattr(result, field.name) for field in fields(result)}
        found[name] = [f"{field} {type(value).__name__}" for field, value in values.items()]
        frames |= {
            f"{name}.{field}": value
            for field, value in values.items()
            if isinstance(value, pl.DataFrame)
        }
    for name, frame in frames.items():
        found[name] = [f"{column} {dtype.base_type()}" for column, dtype in frame.schema.items()]
    return found
