"""Read the manual's pages."""

import re

from tests.sites import REPOSITORY

CODE_BLOCK = re.compile(r"^ *```.*?^ *```", re.MULTILINE | re.DOTALL)


def page(name):
    return (REPOSITORY / "docs" / name).read_text(encoding="utf-8")


def table_rows(text, first_header):
    """Return the cells of each row of the table whose first column has this header."""
    table = re.search(rf"^\| {first_header} \|.*\n\|[-|]+\n((?:\|.*\n)+)", text, re.MULTILINE)
    return [[cell.strip() for cell in row.split("|")[1:-1]] for row in table[1].splitlines()]
