"""Runs the code in the manual's pages and in the examples, and checks what the pages show.

A page's ``python`` blocks run in order, in one namespace. A ``py`` block is only shown. What comes
directly after a ``python`` block is its result: a ``text`` block with what it prints, and then an
image for each figure that it draws. A page may leave results out, and the site still shows them.
"""

import contextlib
import io
import os
import re
import runpy
import sys
import tempfile
import textwrap
import warnings
from dataclasses import dataclass
from pathlib import Path
from unittest import mock

import matplotlib.pyplot as plt
import pandas as pd

from vqrmodels import VQRWarning

ROOT = Path(__file__).parents[2]
IMAGES = ROOT / "docs" / "images"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
# The data files that examples take as arguments. They are not ours to distribute.
OUTSIDE_DATA = {"engel.py": ROOT.parent / "shared" / "data" / "engel.csv"}
# Words that each example prints, and the least number of figures that it saves.
_EXPECTED = {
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

IMAGE = re.compile(r"!\[(?P<caption>[^\]]*)\]\((?P<path>[^)]+)\)")
_CELL = re.compile(
    r"^```python\n(?P<code>(?s:.*?))^```$"
    r"(?:\n\n```text\n(?P<shown>(?s:.*?))^```$)?"
    r"(?P<images>(?:\n\n!\[.*\))*)",
    re.MULTILINE,
)
_DPI = 100


@dataclass(frozen=True)
class Cell:
    """A ``python`` block, and the result that its page shows. An image is a caption and a path."""

    code: str
    shown: str | None
    images: list[tuple[str, str]]

    def markdown(self) -> str:
        parts = [f"```python\n{self.code}```"]
        if self.shown:
            parts.append(f"```text\n{self.shown}```")
        parts += [f"![{caption}]({path})" for caption, path in self.images]
        return "\n\n".join(parts)


@dataclass(frozen=True)
class Output:
    """What some code printed, with its warnings, and its figures as PNG files by name."""

    printed: str
    figures: dict[str, bytes]


def cells(text: str) -> list[Cell]:
    """The cells of a page, in order."""
    return [
        Cell(match["code"], match["shown"], IMAGE.findall(match["images"]))
        for match in _CELL.finditer(text)
    ]


def with_cells(text: str, new: list[Cell]) -> str:
    """The page with these cells in place of its own."""
    remaining = iter(new)
    return _CELL.sub(lambda _: next(remaining).markdown(), text)


def run_page(page: Path) -> list[Output]:
    """Each cell's output. A figure is named after the image that shows it, if there is one."""
    namespace = {"__name__": page.stem}
    outputs = []
    with _scratch_folder():
        for number, cell in enumerate(cells(page.read_text("utf-8")), 1):
            with _recording() as stream:
                exec(compile(cell.code, f"{page.name}, block {number}", "exec"), namespace)
                drawn = [_png(plt.figure(each)) for each in plt.get_fignums()]
            names = [Path(path).name for _, path in cell.images]
            names += [f"{page.stem}_{number}_{k}.png" for k in range(len(names), len(drawn))]
            figures = dict(zip(names, drawn, strict=False))
            outputs.append(Output(_trimmed(stream.getvalue()), figures))
    return outputs


def can_run(example: Path) -> bool:
    """False if the example needs a data file that is not there."""
    return example.name not in OUTSIDE_DATA or OUTSIDE_DATA[example.name].exists()


def run_example(example: Path) -> Output:
    """What a script prints, and the figures that it saves."""
    arguments = [str(example)]
    if example.name in OUTSIDE_DATA:
        arguments.append(str(OUTSIDE_DATA[example.name]))
    with _scratch_folder() as folder, _recording() as stream:
        with mock.patch.object(sys, "argv", arguments):
            runpy.run_path(str(example), run_name="__main__")
        saved = sorted(folder.glob("*.png"))
        figures = {f"examples/{path.name}": path.read_bytes() for path in saved}
    return Output(_trimmed(stream.getvalue()), figures)


def faults(page: Path, outputs: list[Output]) -> list[str]:
    """Where a page does not show what its code gives."""
    # The tutorial shows every result, even to a reader of the repository.
    shows_all = page.name == "tutorial.md"
    found = []
    results = zip(cells(page.read_text("utf-8")), outputs, strict=True)
    for number, (cell, output) in enumerate(results, 1):
        place = f"{page.name}, block {number},"
        if not is_current(cell, output) or (shows_all and output.printed and not cell.shown):
            found.append(f"{place} does not show what it prints:\n{output.printed}")
        unshown = len(output.figures) - len(cell.images)
        if unshown < 0 or (shows_all and unshown):
            found.append(
                f"{place} has {len(cell.images)} images for {len(output.figures)} figures."
            )
    return found


def example_faults(example: Path, output: Output) -> list[str]:
    """What an example should print or save, and does not."""
    words, pictures = _EXPECTED[example.name]
    found = []
    if words not in output.printed:
        found.append(f"{example.name} does not print {words!r}.")
    if len(output.figures) < pictures:
        found.append(f"{example.name} saves {len(output.figures)} of its {pictures} figures.")
    return found


def is_current(cell: Cell, output: Output) -> bool:
    """Whether the text that a cell shows, if any, is what it prints."""
    return cell.shown is None or steady(cell.shown) == steady(output.printed)


def steady(text: str) -> str:
    """Without what rounding error decides: the certified gap, the sign of a zero, and spacing."""
    text = re.sub(r"(Certified gap:) +\S+", r"\1", text)
    text = re.sub(r"-(0\.0+)\b", r"\1", text)
    return " ".join(text.split())


@contextlib.contextmanager
def _scratch_folder():
    """Work in an empty folder, since the code may write files."""
    before = Path.cwd()
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        try:
            yield Path(folder)
        finally:
            os.chdir(before)


@contextlib.contextmanager
def _recording():
    """Collect what is printed, whatever the terminal's width, with our warnings in their places."""
    stream = io.StringIO()
    show_elsewhere = warnings.showwarning

    def show(message, category, *place):
        if issubclass(category, VQRWarning):
            print(textwrap.fill(f"VQRWarning: {message}", 80, subsequent_indent="  "))
        else:
            show_elsewhere(message, category, *place)

    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with contextlib.redirect_stdout(stream), wide, warnings.catch_warnings():
        warnings.simplefilter("default", VQRWarning)
        warnings.showwarning = show
        try:
            yield stream
        finally:
            plt.close("all")


def _png(figure: plt.Figure) -> bytes:
    file = io.BytesIO()
    figure.savefig(file, format="png", dpi=_DPI, metadata={"Software": None})
    return file.getvalue()


def _trimmed(printed: str) -> str:
    return "".join(f"{line.rstrip()}\n" for line in printed.strip("\n").splitlines())
