"""What every page of the manual must get right."""

import json
import re
import tomllib

import pytest

from docs.update_configuration import PAGE, updated
from milops_rt.config.loading import parse_config
from milops_rt.config.schema import Config
from tests.manual.pages import PAGES, ROOT, blocks, commands
from tests.support.command import parse_arguments

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


def test_the_configuration_reference_is_current():
    text = PAGE.read_text(encoding="utf-8")
    assert text == updated(text), "run: python -m docs.update_configuration"


@each_page
def test_links_lead_somewhere(page):
    for link in re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8")):
        path, _, anchor = link.partition("#")
        target = page.parent / path if path else page
        assert target.exists(), link
        assert not anchor or anchor in anchors(target), link


@each_page
def test_commands_and_their_settings_are_accepted(page):
    for arguments in commands(page):
        if "--help" not in arguments:
            overrides = parse_arguments(arguments).get("overrides") or ()
            parse_config({"network": {"inp": "a.inp"}}, overrides, folder=ROOT, source=page.name)


@each_page
def test_settings_in_toml_examples_are_accepted(page):
    for block in blocks(page, "toml"):
        tables = tomllib.loads(block)
        tables.setdefault("network", {}).setdefault("inp", "a.inp")
        parse_config(tables, folder=ROOT, source=page.name)


@each_page
def test_keys_named_in_the_text_exist(page):
    schema = json.dumps(Config.model_json_schema())
    sections = "|".join(Config.model_fields.keys() - {"pumps", "tanks"})
    named = re.findall(rf"`((?:{sections})\.(\w+))(?:`| =)", page.read_text(encoding="utf-8"))
    assert [name for name, key in named if f'"{key}":' not in schema] == []


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_ci_runs_the_readmes_test_command():
    readme = "".join(blocks(ROOT / "README.md", "", "sh", "bash"))
    assert (ROOT / ".ci" / "run").read_text().splitlines()[-1] in readme
