"""Each printed result carries the notes that bear on it, and no others."""

import numpy as np
import pandas as pd
import pytest

from vqrmodels import VQR, datasets
from vqrmodels._results.notes.topics import Note, Topic

FEW_CLUSTERS = "With only 20 clusters"
SHORT_PANEL = "rows a group"
FAR_OUT = "of y2 lie far out"
SINGLETON = "row(s) alone in their group"


@pytest.fixture(scope="module")
def panel():
    """Few clusters, short groups, a singleton, and an outlier in the second outcome."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(301, 3)), columns=["y1", "y2", "x"])
    data["id"] = np.arange(301) // 5
    data["state"] = data["id"] % 20
    data["treated"] = rng.integers(2, size=301)
    data.loc[7, "y2"] = 9999
    with pytest.warns(UserWarning):
        model = VQR.from_formula("y1 + y2 ~ x + treated", data, shift="C(id)", grid=4)
        return model.fit(cov_type="cluster", cov_kwds={"groups": "state"})


def renderings(result):
    shown = [result._repr_html_()]
    if not repr(result).startswith("<"):
        shown.append(repr(result))
    if hasattr(result, "summary"):
        shown += [result.summary().as_text(), result.summary().as_latex()]
    return [" ".join(text.split()) for text in shown]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ask", "expected"),
    [
        (lambda res: res, {SHORT_PANEL, FAR_OUT, SINGLETON}),
        (lambda res: res.at(outcome="y1"), {SHORT_PANEL, SINGLETON}),
        (lambda res: res.get_margeff(), {FAR_OUT}),
        (lambda res: res.get_margeff([0.25, 0.5]), {SHORT_PANEL, FAR_OUT}),
        (lambda res: res.at(outcome="y1").get_margeff(), set()),
        (lambda res: res.get_prediction(), {FAR_OUT}),
        (lambda res: res.at([0.25, 0.5], outcome="y1").get_prediction(), {SHORT_PANEL}),
        (lambda res: res.cross_derivatives(), {SHORT_PANEL, FAR_OUT}),
        (lambda res: res.treatment_effects("treated"), {SHORT_PANEL, FAR_OUT}),
    ],
)
def test_a_result_shows_the_notes_that_bear_on_it(panel, ask, expected):
    for text in renderings(ask(panel)):
        assert FEW_CLUSTERS in text
        assert {note for note in (SHORT_PANEL, FAR_OUT, SINGLETON) if note in text} == expected


def test_a_clean_fit_prints_no_notes():
    data = datasets.simulate_location_scale(200, seed=0).data
    res = VQR.from_formula("y1 + y2 ~ z1", data, grid=4).fit()
    for result in (res.get_margeff(), res.get_prediction(), res.cross_derivatives()):
        assert "Notes:" not in repr(result)


def test_a_note_on_some_columns_bears_only_on_results_that_involve_them():
    note = Note("Take care.", Topic.STANDARD_ERRORS, columns=(2,))
    assert note.bears_on(Topic.ALL)
    assert note.bears_on(Topic.ESTIMATES | Topic.STANDARD_ERRORS, columns=[1, 2], outcomes=[0])
    assert not note.bears_on(Topic.STANDARD_ERRORS, columns=[0, 1])
    assert not note.bears_on(Topic.ESTIMATES, columns=[2])
