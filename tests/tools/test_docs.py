"""The manual lists every key and counter, and its links lead somewhere."""

import re
import typing

import pytest

from exacast.lab.spec import Domain
from exacast.reference import generated
from frmd import refusals
from frmd.config import NodeConfig
from frmd.reports import bgmp, bgp, cm, dataplane, dcm, frm, interior, masc, node
from mcastlib.settings import Section
from tests.support import ROOT
from umcast.daemon import status


def page(name):
    return (ROOT / "docs" / name).read_text()


def keys(model):
    for name, field in model.model_fields.items():
        kinds = (field.annotation, *typing.get_args(field.annotation))
        tables = [kind for kind in kinds if isinstance(kind, type) and issubclass(kind, Section)]
        yield from keys(tables[0]) if tables else [name]


@pytest.mark.parametrize(("model", "name"), [(NodeConfig, "config.md"), (Domain, "labs.md")])
def test_every_key_is_documented(model, name):
    listed = model.model_fields if model is Domain else keys(model)
    assert [key for key in listed if f"`{key}`" not in page(name)] == []


def test_what_is_made_from_the_models_is_current():
    stale = [path.name for path, text in generated(ROOT).items() if path.read_text() != text]
    assert stale == [], "run: make generated"


def test_every_limit_that_is_logged_has_a_counter():
    names = [f"{section}.{name}" for section, each in refusals.LIMITS.items() for name in each]
    assert [name for name in names if f"| `{name}` |" not in page("counters.md")] == []


def test_every_counter_is_documented_in_the_daemons_own_words():
    rows = re.findall(r"^\| `(\w+\.\w+)` \| (.*) \|$", page("counters.md"), re.MULTILINE)
    assert dict(rows) == {
        f"{section}.{name}": meaning
        for section, meanings in (
            dataplane.MEANINGS
            | frm.MEANINGS
            | dcm.MEANINGS
            | cm.MEANINGS
            | interior.MEANINGS
            | bgp.MEANINGS
            | masc.MEANINGS
            | bgmp.MEANINGS
            | node.MEANINGS
            | {"um": status.OF_AN_AGENT | status.OF_A_RENDEZVOUS}
        ).items()
        for name, meaning in meanings.items()
    }


@pytest.mark.parametrize(
    "path", [ROOT / "README.md", *ROOT.glob("docs/*.md")], ids=lambda p: p.name
)
def test_links(path):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", path.read_text()):
        file = path.parent / target if target else path
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


def test_the_map_of_the_papers_names_files_that_exist():
    named = re.findall(r"`([\w/-]+\.(?:py|c))`", page("papers.md"))
    assert len(named) > 50
    assert [n for n in named if not ((ROOT / n).exists() or (ROOT / "tests" / n).exists())] == []
