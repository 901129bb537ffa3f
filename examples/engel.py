"""Engel's household budgets: the application in Carlier, Chernozhukov and Galichon's paper.

PATH is the authors' file engle-data/engel.csv, in https://github.com/alfredgalichon/VQR.
The second outcome is housing plus heating, as in their input files.
"""

import argparse
import codecs
import csv
import re
import sys
from pathlib import Path

import pandas as pd

from vqrmodels import VQR, VQRError, graphics

COLUMNS = ["income", "food", "housing", "heating/lightening"]
MISSING = {"", "na", "n/a", "#n/a", "nan", "null"}


def read_budgets(path):
    """The columns that we need, from the published file or from a spreadsheet's copy of it."""
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    lines = raw.decode("utf-16" if wide else "utf-8-sig", errors="replace").splitlines()
    start, delimiter, header = find_header(lines)
    budgets = {}
    for line, cells in enumerate(csv.reader(lines[start:], delimiter=delimiter), start + 1):
        if not "".join(cells).strip():
            continue
        if "".join(cells[len(header) :]).strip():
            raise ValueError(f"line {line} has more cells than the header. Remove the extra ones.")
        named = dict(zip(header, cells, strict=False))
        budgets[line] = [named.get(name, "").strip() for name in COLUMNS]
    cells = pd.DataFrame(list(budgets.values()), list(budgets), COLUMNS)
    commas = any(re.fullmatch(r"\d+,(\d\d?|\d{4,})", cell) for cell in cells.to_numpy().ravel())
    mark = "," if commas else "."
    return pd.DataFrame(
        {name: [number(cell, mark, line) for line, cell in cells[name].items()] for name in COLUMNS}
    )


def find_header(lines):
    """The header's line number, its delimiter, and its names."""
    for start, line in enumerate(lines, 1):
        for delimiter in ",;\t|":
            names = [name.strip().lower() for name in next(csv.reader([line], delimiter=delimiter))]
            if all(names.count(name) == 1 for name in COLUMNS):
                return start, delimiter, names
    raise ValueError(f"no line names each of the columns {COLUMNS} once. Save it as CSV in UTF-8.")


def number(cell, mark, line):
    if cell.lower() in MISSING:
        return float("nan")
    if not re.fullmatch(rf"\+?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", cell):
        raise ValueError(f"line {line} has {cell!r}. Write amounts plainly, like 1234{mark}5.")
    return float(cell.replace(",", "."))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", type=Path, metavar="PATH")
    parser.add_argument("--out", type=Path, default=Path(), help="the folder for the figures")
    parser.add_argument("--no-figures", action="store_true")
    options = parser.parse_args()
    try:
        data = read_budgets(options.path)
        data["domestic"] = data["housing"] + data["heating/lightening"]
        results = VQR.from_formula("food + domestic ~ income", data, grid=10).fit()
    except (OSError, ValueError, csv.Error, VQRError) as error:
        sys.exit(f"Cannot use {options.path}: {error}")

    print(f"{results.nobs} of {len(data)} households are complete. Coefficients at the centre:")
    print(results.beta().round(3), end="\n\n")
    print(results.cross_derivatives())
    if options.no_figures:
        return

    options.out.mkdir(parents=True, exist_ok=True)
    incomes = data["income"].quantile([0, 0.25, 0.5, 0.75, 1])
    figure = graphics.plot_quantreg_comparison(results, {"income": incomes})
    figure.savefig(options.out / "engel_one_outcome.png")
    figure = graphics.plot_quantile_surface(results, kind="3d")
    figure.savefig(options.out / "engel_two_outcomes.png")


if __name__ == "__main__":
    main()
