"""The manual's generated page, its diagram and its links agree with the product and each other."""

import re

import pytest

from gridsettle.cli.reference import reference
from gridsettle.pipelines.definitions import defs
from tests.docs.pages import CODE_BLOCK, page, table_rows
from tests.sites import REPOSITORY

PAGES = sorted([*REPOSITORY.glob("*.md"), *REPOSITORY.glob("docs/*.md")])


def prose(path):
    return CODE_BLOCK.sub("", path.read_text(encoding="utf-8"))


def anchors(path):
    """Return the anchors that GitHub gives a page's headings."""
    headings = re.findall(r"^#+ (.+)", prose(path), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_command_reference_is_current():
    assert page("commands.md") == reference(), "run make docs"


def test_the_diagram_is_the_graph_of_a_month():
    inputs = {
        spec.key.path[-1]: {dependency.asset_key.path[-1] for dependency in spec.deps}
        for spec in defs.resolve_all_asset_specs()
        if spec.partitions_def
    }

    def ancestors(asset):
        return inputs[asset].union(*map(ancestors, inputs[asset]))

    arrows = {
        (parent, asset)
        for asset, parents in inputs.items()
        for parent in parents.difference(*map(ancestors, parents))
    }
    flow = page("flow.md")
    assert set(re.findall(r"(\w+) --> (\w+)", flow)) == arrows
    described = " ".join(names for names, _ in table_rows(flow, "Asset"))
    assert set(re.findall(r"\w+", described)) == set(inputs)


@pytest.mark.parametrize("path", PAGES, ids=lambda path: path.name)
def test_links_lead_somewhere(path):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(path)):
        target = path.parent / name if name else path
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_readme_lists_every_page():
    listed = set(re.findall(r"\(docs/(\w+\.md)\)", prose(REPOSITORY / "README.md")))
    assert listed == {path.name for path in REPOSITORY.glob("docs/*.md")}
