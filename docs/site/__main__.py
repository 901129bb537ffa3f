"""Run and check the manual's pages and the examples, and build the site in build/docs/html."""

import argparse
import dataclasses
import hashlib
import pickle
import shutil
import sys
from pathlib import Path

import matplotlib

from docs.site import pages, sources

BUILD = pages.ROOT / "build" / "docs"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m docs.site", description=__doc__)
    parser.add_argument(
        "--refresh",
        action="store_true",
        help="build no site, but update the outputs and images that the repository's pages show",
    )
    parser.add_argument(
        "--reuse",
        action="store_true",
        help="run only the pages and examples whose code has changed, and trust the last run for "
        "the rest; this does not notice a change to the package",
    )
    options = parser.parse_args()

    matplotlib.use("Agg")
    examples = list(filter(pages.can_run, pages.EXAMPLES))
    outputs = {path: run(path, options.reuse) for path in [*pages.PAGES, *examples]}
    if options.refresh:
        refresh(outputs)
        return 0
    faults = [fault for page in pages.PAGES for fault in pages.faults(page, outputs[page])]
    for example in examples:
        faults += pages.example_faults(example, *outputs[example])
    if faults:
        print(*faults, "Run `python -m docs.site --refresh`, or mend them.", sep="\n")
        return 1
    return build(outputs)


def run(path: Path, reuse: bool) -> list[pages.Output]:
    """The outputs of a page's cells, or the one output of an example."""
    text = path.read_text("utf-8")
    is_page = path.suffix == ".md"
    code = text
    if is_page:
        code = repr([(cell.code, [p for _, p in cell.images]) for cell in pages.cells(text)])
    digest = hashlib.sha256(code.encode()).hexdigest()[:16]
    kept = BUILD / "outputs" / f"{path.name}-{digest}.pickle"
    if reuse and kept.exists():
        return pickle.loads(kept.read_bytes())

    print(f"Running {path.relative_to(pages.ROOT)}", flush=True)
    outputs = pages.run_page(path) if is_page else [pages.run_example(path)]
    kept.parent.mkdir(parents=True, exist_ok=True)
    kept.write_bytes(pickle.dumps(outputs))
    return outputs


def refresh(outputs: dict[Path, list[pages.Output]]) -> None:
    """Rewrite each ``text`` block that is out of date, and each image that a page shows."""
    figures = sources.all_figures(outputs)
    for page in pages.PAGES:
        text = page.read_text("utf-8")
        cells = []
        for cell, output in zip(pages.cells(text), outputs[page], strict=True):
            if not pages.is_current(cell, output):
                print(f"An output in {page.name} has changed. Check the prose around it.")
                cell = dataclasses.replace(cell, shown=output.printed)
            cells.append(cell)
        page.write_text(pages.with_cells(text, cells), "utf-8", newline="\n")
        for _, path in pages.IMAGE.findall(text):
            image = page.parent / path
            image.write_bytes(figures[image.relative_to(pages.IMAGES).as_posix()])


def build(outputs: dict[Path, list[pages.Output]]) -> int:
    """Build from scratch, with warnings as errors."""
    from sphinx.cmd.build import build_main  # --refresh works without Sphinx

    source = BUILD / "source"
    html = BUILD / "html"
    doctrees = BUILD / "doctrees"
    for folder in (source, html, doctrees):
        shutil.rmtree(folder, ignore_errors=True)
    sources.write(source, outputs)
    arguments = ["-q", "-W", "-c", Path(__file__).parent, "-d", doctrees, source, html]
    status = build_main([str(each) for each in arguments])
    if status == 0:
        print(f"The site is at {html / 'index.html'}")
    return status


if __name__ == "__main__":
    sys.exit(main())
