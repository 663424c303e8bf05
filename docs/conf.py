"""Sphinx settings. Building the manual runs every example, snippet and docstring example."""

import doctest
import os
import re
import subprocess
import sys
from pathlib import Path

import skssm

project = "skssm"
release = skssm.__version__
copyright = "2026, the skssm developers"
extensions = ["myst_parser", "numpydoc", "sphinx.ext.autodoc", "sphinx.ext.autosummary"]
exclude_patterns = ["_build", "accuracy/*", "mapping/*"]  # the last two are included in pages
html_theme = "furo"
html_title = "skssm"
default_role = "code"
myst_enable_extensions = ["amsmath", "colon_fence", "deflist", "dollarmath"]
myst_heading_anchors = 3
autodoc_typehints = "none"
numpydoc_show_class_members = False

DOCS = Path(__file__).parent
SNIPPET = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


def run_examples(app: object) -> None:
    """Run the scripts, and each page's Python blocks in order, where their pictures belong."""
    folder = DOCS / "generated"
    folder.mkdir(exist_ok=True)
    programs = [[str(script)] for script in sorted((DOCS / "examples").glob("*.py"))]
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("*.md"))]:
        if blocks := SNIPPET.findall(page.read_text(encoding="utf-8")):
            script = folder / f"snippets_{page.stem}.py"
            script.write_text("\n".join(blocks), encoding="utf-8")
            programs.append([str(script)])
    environment = os.environ | {"MPLBACKEND": "Agg"}
    for program in programs:
        subprocess.run([sys.executable, *program], check=True, cwd=folder, env=environment)


def run_docstring(app: object, what: str, name: str, obj: object, *_: object) -> None:
    runner = doctest.DocTestRunner()
    names = {name.rpartition(".")[2]: obj}
    for test in doctest.DocTestFinder(recurse=False).find(obj, name, module=False, globs=names):
        if runner.run(test).failed:
            raise RuntimeError(f"The example in the docstring of {name} fails.")


def setup(app) -> None:  # noqa: ANN001
    app.connect("builder-inited", run_examples)
    app.connect("autodoc-process-docstring", run_docstring)
