import re

import pytest

from scripts.flags_page import page
from tests.shared_data import ROOT


def test_the_flags_page_is_current():
    assert (ROOT / "docs/flags.md").read_text() == page()


@pytest.mark.parametrize("document", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda path: path.name)
def test_links_lead_somewhere(document):
    targets = re.findall(r"\]\((?!https?:|#)([^)#\s]+)", re.sub(r"`[^`]*`", "", document.read_text()))
    assert [target for target in targets if not (document.parent / target).exists()] == []


def test_the_methods_page_shows_the_example_as_it_is():
    code = (ROOT / "examples/methods/margin_vote.py").read_text().split('"""\n\n', 1)[1]
    assert code in (ROOT / "docs/methods.md").read_text()
