"""The docs' examples run, and their references match the code."""

import importlib
import json
import re

import pytest
from support import ROOT, finish, start

from dist2shoc.case.case import table_types
from dist2shoc.case.case_file import parse_case
from dist2shoc.case.field_output import FieldOutput
from dist2shoc.cli.main import COMMANDS
from dist2shoc.formulas.functions import FUNCTIONS

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(language):
    """Return every block of code in this language, in the order of the pages."""
    return [block for page in PAGES for block in re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL)]


def key_rows():
    """Yield the row that the table of case keys should have for each key."""
    for table, section in (table_types() | {FieldOutput.table: FieldOutput}).items():
        for key, field in section.model_fields.items():
            default = (
                "required" if field.is_required() else "" if field.default is None else f"`{json.dumps(field.default)}`"
            )
            yield f"| `{table}.{key}` | {default} | {field.description} |"


def test_every_key_is_documented_as_declared():
    lines = (ROOT / "docs" / "case-file.md").read_text().splitlines()
    assert [row for row in key_rows() if row not in lines] == []


def test_every_function_command_and_flag_is_documented():
    words = set(re.findall(r"[\w-]+", "".join(page.read_text() for page in PAGES)))
    commands = [importlib.import_module(f"dist2shoc.cli.{name.replace('-', '_')}").command for name in COMMANDS]
    flags = {flag for command in commands for option in command.params for flag in option.opts if flag.startswith("--")}
    assert {*FUNCTIONS, *COMMANDS, *flags} - words == set()


@pytest.mark.slow
def test_python_examples_run_on_two_ranks_and_print_what_the_tutorial_says(here):
    output = finish(start("-c", "\n".join(blocks("python")), ranks=2)).stdout
    assert "t = 2.00" in output
    tutorial = " ".join((ROOT / "docs" / "tutorial.md").read_text().split())
    stated = re.search(r"chemical potential of ([\d.]+) Hz and a width of ([\d.]+) micrometres", tutorial).groups()
    for label, text in zip(("chemical potential, Hz", "width, micrometres"), stated, strict=True):
        value, error = map(float, re.search(rf"{label}: ([\d.]+) \+- (\d[\d.]*(?:e-\d+)?)", output).groups())
        decimals = len(text.partition(".")[2])
        assert f"{value:.{decimals}f}" == text
        assert error < 10**-decimals  # "with estimated errors below the last digit"


def test_case_examples_parse():
    cases = [parse_case(text) for text in blocks("toml") if "[grid]" in text]
    assert len(cases) >= 2


def anchors(page):
    """Return the anchors that GitHub gives a page's headings. A comment in a block of code is no heading."""
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", prose, re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.strip().lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(link)
    assert broken == []
