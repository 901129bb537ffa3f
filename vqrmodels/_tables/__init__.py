"""Tables for people, as text, LaTeX, HTML and CSV. This package knows nothing of models.

    Report(
        [facts("Fit", {"Rows": Number.whole(235)}), estimates("food", frame, alpha=0.05)],
        notes=["A sentence."],
    )

Pass every string as it is: each format escapes all that is not a `Number`.
"""

from vqrmodels._tables.build import counts, display, estimates, facts, listing, stacked
from vqrmodels._tables.content import Number
from vqrmodels._tables.report import Report, Table, with_notes

__all__ = [
    "Number",
    "Report",
    "Table",
    "counts",
    "display",
    "estimates",
    "facts",
    "listing",
    "stacked",
    "with_notes",
]
