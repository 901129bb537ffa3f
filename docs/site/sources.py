"""Sphinx's sources, made from the Markdown that GitHub shows.

They keep the repository's layout, so that its relative links hold. The README is the home page.
No committed output or image is copied: each comes from the run that this build made.
"""

import ast
import re
import shutil
from pathlib import Path

from docs.site import api, pages
from docs.site.pages import ROOT, Cell, Output

# The sections that need a front page: its title, its opening, and the pages of docs/ under it.
SECTIONS = {
    "start": (
        "Getting started",
        "Begin with the tutorial. It takes about ten minutes.",
        "tutorial ranks questions",
    ),
    "how-to": (
        "How-to guides",
        "Each page shows how to do one job, and can be read alone.",
        "guide counterfactuals instruments inference diagnostics evaluation distribution learn "
        "reporting plots saving "
        "backends",
    ),
    "reference": (
        "Reference",
        "What goes in, how the method works, and the evidence for it.",
        "inputs limits upgrading mathematics algorithm simulations performance architecture",
    ),
}
HEADER = ["start", "how-to", "Examples <docs/examples>", "API <docs/api>", "reference"]
_PLUGIN = ROOT / "examples" / "plugin"


def write(folder: Path, outputs: dict[Path, list[Output]]) -> None:
    """Fill an empty folder, from the outputs of the pages and the examples."""
    texts = {page.relative_to(ROOT).as_posix(): _page(page, outputs[page]) for page in pages.PAGES}
    texts["index.md"] = texts.pop("README.md") + _toctree(HEADER, ":hidden:")
    for name, (title, opening, members) in SECTIONS.items():
        entries = [f"docs/{member}" for member in members.split()]
        texts[f"{name}.md"] = f"# {title}\n\n{opening}\n" + _toctree(entries, ":maxdepth: 2")

    examples = {}
    for path, title in _example_titles().items():
        body = _plugin() if path == _PLUGIN else _example(path, outputs.get(path))
        examples[f"examples/{path.stem}.md"] = f"# {title}\n\n{body}"
    texts["docs/examples.md"] += _toctree([f"/{name}" for name in examples], ":hidden:")

    reference = api.reference_pages()
    texts["docs/api.md"] = api.linked(texts["docs/api.md"])
    texts["docs/api.md"] += _toctree([f"/{name}" for name in reference], ":hidden:")

    files = {name: text.encode() for name, text in (texts | examples | reference).items()}
    files |= {f"docs/images/{name}": png for name, png in all_figures(outputs).items()}
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(content)
    shutil.copy(ROOT / "CITATION.cff", folder)


def all_figures(outputs: dict[Path, list[Output]]) -> dict[str, bytes]:
    """Every figure, by its path within docs/images."""
    figures = {}
    for path, own in outputs.items():
        for output in own:
            if repeated := figures.keys() & output.figures.keys():
                raise ValueError(f"{path.name} draws {sorted(repeated)}, as other code does")
            figures |= output.figures
    return figures


def for_sphinx(text: str) -> str:
    """GitHub's inline mathematics as MyST's, and links to the examples as links to their pages."""
    text = re.sub(r"\$`([^`]+)`\$", r"{math}`\1`", text)
    return re.sub(r"(\]\((?:\.\./)?examples/\w+)(?:\.py)?\)", r"\1.md)", text)


def _page(page: Path, outputs: list[Output]) -> str:
    """The page with the whole result of each cell."""
    text = page.read_text("utf-8")
    folder = pages.IMAGES.relative_to(page.parent).as_posix()
    cells = []
    for cell, output in zip(pages.cells(text), outputs, strict=True):
        unshown = list(output.figures)[len(cell.images) :]
        images = [("A figure drawn by the code above", f"{folder}/{name}") for name in unshown]
        cells.append(Cell(cell.code, output.printed, cell.images + images))
    return for_sphinx(pages.with_cells(text, cells))


def _example(path: Path, outputs: list[Output] | None) -> str:
    """The body of a script's page: its docstring, its code, and what it printed and drew."""
    source = path.read_text("utf-8")
    module = ast.parse(source)
    code = "\n".join(source.splitlines()[module.body[0].end_lineno :]).strip()
    parts = [
        ast.get_docstring(module),
        f"This is `examples/{path.name}`.",
        f"```python\n{code}\n```",
    ]
    if outputs is None:
        parts.append("The data file was not at hand, so this page shows no results.")
    else:
        (output,) = outputs
        parts += ["## Results", f"```text\n{output.printed}```"]
        parts += [f"![{Path(name).name}](../docs/images/{name})" for name in output.figures]
    return "\n\n".join(parts) + "\n"


def _plugin() -> str:
    parts = ["These are the files of `examples/plugin`."]
    for pattern, language in (("*.toml", "toml"), ("*.py", "python")):
        for path in sorted(_PLUGIN.glob(pattern)):
            parts += [f"## {path.name}", f"```{language}\n{path.read_text('utf-8')}```"]
    return "\n\n".join(parts) + "\n"


def _example_titles() -> dict[Path, str]:
    """The words with which docs/examples.md links to each example, in that page's order."""
    listing = (ROOT / "docs" / "examples.md").read_text("utf-8")
    links = re.findall(r"\[([^\]]+)\]\(\.\./examples/([^)]+)\)", listing)
    titles = {ROOT / "examples" / name: title for title, name in links}
    for example in [*pages.EXAMPLES, _PLUGIN]:
        if example not in titles:
            raise ValueError(f"docs/examples.md does not list {example.name}")
    return titles


def _toctree(entries: list[str], option: str) -> str:
    return "\n".join(["", "```{toctree}", option, "", *entries, "```", ""])
