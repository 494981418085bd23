"""Print the command reference, docs/commands.md."""

from typing import Any

import typer

from gridsettle.cli import app

HEAD = """\
# Commands

Generated from the command line by `make docs`; `gridsettle COMMAND --help` says the same. `SITE` is
the site's folder. A refusal goes to standard error, with exit code 1. A mistake in the arguments
themselves, such as an unknown option, gives 2.
"""


def _spelling(parameter: Any) -> str:
    """Return an argument or an option as it is typed, such as `--month YYYY-MM`."""
    if parameter.param_type_name == "argument":
        return parameter.metavar
    if parameter.is_flag:
        return parameter.opts[0]
    return f"{parameter.opts[0]} {parameter.metavar or 'N'}"


def _meaning(parameter: Any) -> str:
    """Return a parameter's help, with its default if that is a value."""
    sentences = [parameter.help] if parameter.help else []
    if parameter.multiple:
        sentences.append("May be repeated.")
    if parameter.default:
        sentences.append(f"Default: {parameter.default}.")
    return " ".join(sentences)


def _section(name: str, command: Any) -> str:
    """Return a command's heading, its description, its shortest form and a table of options."""
    required = [_spelling(parameter) for parameter in command.params if parameter.required]
    usage = " ".join(["gridsettle", name, *required])
    lines = [f"## {name}", "", command.help, "", f"    {usage}", ""]
    rows = [
        f"| `{_spelling(parameter)}` | {_meaning(parameter)} |"
        for parameter in command.params
        if parameter.name != "site"
    ]
    if rows:
        lines += ["| Option | Meaning |", "|---|---|", *rows, ""]
    return "\n".join(lines)


def reference() -> str:
    """Return the whole page."""
    group: Any = typer.main.get_command(app)
    sections = [_section(name, command) for name, command in group.commands.items()]
    return "\n".join([HEAD, *sections])


if __name__ == "__main__":
    print(reference(), end="")
