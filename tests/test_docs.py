"""The docs hold together. `python -m docs.site` runs their code, and checks what they show."""

import re

import pytest

import vqrmodels
from docs.site import api, pages, sources
from docs.site.pages import PAGES, ROOT


def name_of(path):
    return path.name


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_no_block_escapes_the_checks(page):
    text = page.read_text("utf-8")
    cells = pages.cells(text)
    assert text.count("```python\n") == len(cells)
    assert text.count("```text\n") == sum(bool(cell.shown) for cell in cells)


def test_a_page_that_is_out_of_date_is_noticed(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\nx = 2\nprint(x)\n```\n\n```text\n2\n```\n\n"
        "```py\nnot run\n```\n\n"
        "```python\nprint(x + 1)\n```\n\n```text\n4\n```\n"
    )
    assert pages.faults(page, pages.run_page(page)) == [
        "page.md, block 2, does not show what it prints:\n3\n"
    ]


def test_an_example_that_shows_too_little_is_noticed():
    assert pages.example_faults(ROOT / "examples" / "zeros.py", pages.Output("", {})) == [
        "zeros.py does not print 'participation'.",
        "zeros.py saves 0 of its 1 figures.",
    ]


def test_the_tutorial_must_show_every_result(tmp_path):
    text = "```python\nprint(2)\n```\n\n```python\nx = 2\n```\n\n![None](images/none.png)\n"
    for name, count in [("page.md", 1), ("tutorial.md", 2)]:
        page = tmp_path / name
        page.write_text(text)
        found = pages.faults(page, pages.run_page(page))
        assert len(found) == count
        assert found[-1] == f"{name}, block 2, has 1 images for 0 figures."


def test_a_result_has_the_warnings_and_the_figures(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "```python\n"
        "import warnings, matplotlib.pyplot as plt, vqrmodels\n"
        "warnings.warn('Take care.', vqrmodels.VQRWarning)\n"
        "plt.figure(figsize=(1, 1)), plt.figure(figsize=(1, 1))\n"
        "```\n\n![The first](images/first.png)\n\nProse.\n\n![Another page's](images/other.png)\n"
    )
    (output,) = pages.run_page(page)
    assert output.printed == "VQRWarning: Take care.\n"
    assert list(output.figures) == ["first.png", "page_1_1.png"]


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in map(anchor_of, headings)


def anchor_of(heading):
    """As GitHub makes it: in lower case, without punctuation, and with hyphens for spaces."""
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


def test_the_readme_leads_to_every_page():
    linked = re.findall(r"\]\(docs/(\w+\.md)", (ROOT / "README.md").read_text("utf-8"))
    assert set(linked) == {page.name for page in PAGES[1:]}


def test_every_image_is_shown():
    shown = {
        page.parent / path
        for page in PAGES
        for _, path in pages.IMAGE.findall(page.read_text("utf-8"))
    }
    assert shown == set(pages.IMAGES.rglob("*.png"))


def test_the_site_reads_githubs_mathematics_and_links():
    text = "$`u_k`$ costs $3: see [this](../examples/engel.py) and [that](../examples/plugin)."
    assert sources.for_sphinx(text) == (
        "{math}`u_k` costs $3: see [this](../examples/engel.md) and [that](../examples/plugin.md)."
    )


def test_the_site_links_a_name_to_its_own_classs_docstring():
    text = api.linked("## VQRResults\n`summary(u)`, `alpha`\n| Diagnostics | `summary` |")
    assert "{py:obj}`summary(u) <vqrmodels.VQRResults.summary>`, `alpha`" in text
    assert "{py:obj}`summary <vqrmodels.Diagnostics.summary>`" in text


def test_the_citation_names_this_release():
    assert f"\nversion: {vqrmodels.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
