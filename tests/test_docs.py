"""The docs' code and the examples run, and the docs tell the truth about the package."""

import re

import pytest

import vqrmodels
from docs.site import api, pages, sources
from docs.site.pages import EXAMPLES, PAGES, ROOT


def name_of(path):
    return path.name


def cells_of(page):
    return pages.cells(page.read_text("utf-8"))


@pytest.mark.slow
@pytest.mark.parametrize("page", list(filter(cells_of, PAGES)), ids=name_of)
def test_a_pages_code_runs_and_gives_what_it_shows(page):
    for cell, output in zip(cells_of(page), pages.run_page(page), strict=True):
        advice = f"Run `python -m docs.site --refresh`. The block now prints:\n{output.printed}"
        assert pages.is_current(cell, output), advice
        assert len(cell.images) <= len(output.figures)
        if page.name == "tutorial.md":  # it shows everything, even to a reader of the repository
            assert bool(cell.shown) == bool(output.printed)
            assert len(cell.images) == len(output.figures)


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
    assert list(map(pages.is_current, cells_of(page), pages.run_page(page))) == [True, False]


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


# Words that each example prints, and the least number of figures that it saves.
EXPECTED = {
    "decomposition.py": ("composition", 2),
    "engel.py": ("substitutes", 2),
    "five_goods.py": ("substitutes", 2),
    "fixed_effects.py": ("restriction", 2),
    "engel_instruments.py": ("Elasticities", 0),
    "growth_at_risk.py": ("HAC", 3),
    "learned_regions.py": ("coverage", 1),
    "household_budgets.py": ("complements", 0),
    "paper_table.py": (r"\begin{tabular}", 0),
    "prediction_regions.py": ("90%", 1),
    "switching_backends.py": ("glpk", 0),
    "treatment_effects.py": ("estimate", 1),
    "zeros.py": ("participation", 1),
}


@pytest.mark.slow
@pytest.mark.parametrize("path", EXAMPLES, ids=name_of)
def test_an_example(path):
    if not pages.can_run(path):
        pytest.skip(f"Its data are not at {pages.OUTSIDE_DATA[path.name]}")
    words, pictures = EXPECTED[path.name]
    output = pages.run_example(path)
    assert words in output.printed
    assert len(output.figures) >= pictures
