"""Run each page's examples while the manual is built, show their figures, and gather those in a gallery."""

import contextlib
import doctest
import functools
import io
import os
import tempfile
import warnings
from pathlib import Path

import matplotlib
from docutils import nodes
from docutils.parsers.rst import Directive

SET_UP = Path(__file__).parents[1] / "example.rst"
STYLE = {"figure.figsize": (6.4, 3.9), "figure.constrained_layout.use": True}


def run(text, names):
    """Run the lines that follow ``>>>`` prompts."""
    for example in doctest.DocTestParser().get_examples(text):
        if not example.exc_msg and not example.options.get(doctest.SKIP):
            exec(example.source, names)


@functools.cache
def _set_up():
    run(SET_UP.read_text(encoding="utf-8"), names := {})
    return names


def example_panel():
    """Return the names that the page on the example panel defines. A page may change its own ``rows``."""
    return _set_up() | {"rows": _set_up()["rows"].copy()}


def show_figures(app, doctree):
    import matplotlib.pyplot as plt

    import ipcsurv

    page, blocks = app.env.docname, list(doctree.findall(nodes.doctest_block))
    drawing = [k for k, block in enumerate(blocks) if "plot" in block.astext()]
    figures = vars(app.env).setdefault("figures", {})[page] = []
    if not drawing:
        return
    # A docstring's example sees the names of its module.
    names = {name: getattr(ipcsurv, name) for name in ipcsurv.__all__} | example_panel()
    folder = Path(app.doctreedir) / "figures"
    folder.mkdir(parents=True, exist_ok=True)
    with _sandbox():
        for block in blocks[: drawing[-1] + 1]:
            run(block.astext(), names)
            for number in reversed(plt.get_fignums()):
                path = folder / f"{page.replace('/', '-')}-{len(figures) + 1}.png"
                plt.figure(number).savefig(path, dpi=130, bbox_inches="tight")
                uri, section = Path(os.path.relpath(path, app.srcdir)).as_posix(), _section(block)
                title = f"{doctree.next_node(nodes.title).astext()}: {section[0].astext()}"
                image = nodes.image(uri=f"/{uri}", alt=f"Plot: {title}", classes=["example-figure"])
                block.parent.insert(block.parent.index(block) + 1, image)
                figures.append((uri, title, section["ids"][0]))
            plt.close("all")


@contextlib.contextmanager
def _sandbox():
    """Keep what examples write, print and warn of out of the build. The tests check those."""
    with (
        tempfile.TemporaryDirectory() as scratch,
        contextlib.chdir(scratch),
        contextlib.redirect_stdout(io.StringIO()),
        warnings.catch_warnings(action="ignore"),
        matplotlib.rc_context(STYLE),
    ):
        yield


def _section(node):
    return node if isinstance(node, nodes.section) else _section(node.parent)


class Gallery(Directive):
    """Stands for the figures of the pages that it lists."""

    has_content = True

    def run(self):
        return [nodes.container(classes=["gallery"], pages=" ".join(self.content).split())]


def fill_galleries(app, doctree, here):
    for gallery in doctree.findall(lambda node: isinstance(node, nodes.container) and "pages" in node):
        for page in gallery["pages"]:
            for uri, title, anchor in app.env.figures[page]:
                target = f"{app.builder.get_relative_uri(here, page)}#{anchor}"
                image = nodes.image(uri=uri, alt="", candidates={"*": uri})
                gallery += nodes.paragraph(
                    "", "", nodes.reference("", "", image, nodes.Text(title), refuri=target)
                )


def setup(app):
    matplotlib.use("Agg")
    app.add_directive("gallery", Gallery)
    # Before Sphinx collects the page's images.
    app.connect("doctree-read", show_figures, priority=400)
    app.connect("doctree-resolved", fill_galleries)
