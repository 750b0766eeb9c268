"""The study keys that the manual names exist, and take the values that it gives them."""

import re
import tomllib

import pytest
from project.manual import PAGES, name_of

from chanest.link import KINDS, scenario_class
from chanest.studies.loading.schema import keys_of

# These pages concern one kind of link, and the others any.
KIND_OF_PAGE = {
    "docs/nr-downlink.md": "nr-downlink",
    "docs/prediction.md": "nr-downlink",
    "docs/fdd.md": "fdd",
}
KEY = re.compile(r"`((?:link|channel|pilots|dmrs|feedback|stop|report)\.\w+)(?: = ([^`]+))?`")
FILE_ENDINGS = (".html", ".json", ".npz", ".pdf", ".png", ".py", ".toml")


def exists(name, text, kinds):
    uses = [key for kind in kinds for key in keys_of(scenario_class(kind)).get(name, [])]
    if not text or "module:" in text:
        return bool(uses)
    return any(key.accepts(tomllib.loads(f"value = {text}")["value"]) for key in uses)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_keys_exist_on_its_link(page):
    kinds = [KIND_OF_PAGE[name_of(page)]] if name_of(page) in KIND_OF_PAGE else KINDS
    named = [
        (name, text) for name, text in KEY.findall(page.read_text("utf-8")) if not name.endswith(FILE_ENDINGS)
    ]
    assert [(name, text) for name, text in named if not exists(name, text, kinds)] == []


def test_the_check_finds_keys_and_can_fail():
    assert sum(len(KEY.findall(page.read_text("utf-8"))) for page in PAGES) > 50
    assert exists("channel.spec_version", '"19.2"', KINDS)
    assert not exists("channel.spec_version", '"19.2"', ["linear"])
    assert not exists("channel.spec_version", '"17.0"', KINDS)
