"""Run the lab notebooks, and hold the figures in their prose to what their cells print.

The cells run in this process. That needs no kernel, and makes every warning an error as in any other test.
A cell that is meant to show a warning has the tag "warns".
"""

import ast
import contextlib
import io
import re
from pathlib import Path

import matplotlib.pyplot as plt
import nbformat
import pandas as pd
import pytest

from ipcsurv.exceptions import IpcsurvWarning
from notebooks import student_copies

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"), key=lambda path: int(path.stem.split("_")[0]))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def read(path):
    return nbformat.read(path, as_version=4)


def run_cell(source, name, namespace):
    """Run a cell as Jupyter would, and return its text and the number of figures that it drew."""
    tree = ast.parse(source, name)
    last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
    with contextlib.redirect_stdout(io.StringIO()) as text, pd.option_context("display.max_columns", None):
        exec(compile(tree, name, "exec"), namespace)
        value = eval(compile(ast.Expression(last.value), name, "eval"), namespace) if last else None
        if value is not None and not source.endswith(";"):
            print(repr(value))
            if hasattr(value, "_repr_html_"):
                assert value._repr_html_()
    figures = plt.get_fignums()
    for number in figures:
        plt.figure(number).canvas.draw()
    plt.close("all")
    return text.getvalue(), len(figures)


def unsupported(prose, output):
    """Return the decimals and percentages in ``prose`` that no number in ``output`` rounds to."""
    printed = [float(number) for number in re.findall(r"-?\d+\.?\d*(?:e-?\d+)?", output)]
    prose = re.sub(r"`[^`]*`|95% interval", "", prose)
    missing = []
    for figure in re.findall(r"-?\d+(?:\.\d+%?|%)", prose):
        digits, scale = figure.rstrip("%"), 100 if figure.endswith("%") else 1
        half_unit = 0.5 * 10.0 ** -len(digits.partition(".")[2])
        if not any(abs(scale * number - float(digits)) <= half_unit + 1e-12 for number in printed):
            missing.append(figure)
    return missing


def test_a_figure_that_was_not_printed_is_caught():
    prose = "It is 1.74 (95% interval 1.25 to 2.5), for 53% or 60.1% of `x > 0.7`, and -0.3."
    assert unsupported(prose, "1.738 1.251 2.414 0.5265 0.3") == ["2.5", "60.1%", "-0.3"]


@each_notebook
def test_notebook_runs_and_its_prose_matches_its_output(path):
    namespace, output, n_figures, wrong = {"__name__": "__main__"}, "", 0, {}
    for position, cell in enumerate(read(path).cells):
        if cell.cell_type == "code":
            warns = "warns" in cell.metadata.get("tags", ())
            with pytest.warns(IpcsurvWarning) if warns else contextlib.nullcontext():
                text, drawn = run_cell(cell.source, f"<{path.name}, cell {position}>", namespace)
            output, n_figures = output + text, n_figures + drawn
        elif cell.source.startswith("#"):
            # A section quotes only its own output, which keeps chance matches rare.
            output = ""
        elif missing := unsupported(cell.source, output):
            wrong[position] = missing
    assert not wrong
    assert n_figures > 0


@each_notebook
def test_notebook_is_valid_and_stored_without_output(path):
    notebook = read(path)
    nbformat.validate(notebook)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)


@each_notebook
def test_every_exercise_has_an_answer(path):
    prose = "\n".join(cell.source for cell in read(path).cells if cell.cell_type == "markdown")
    exercises, answers = prose.split("## Exercises")[1].split("## Answers")
    asked = re.findall(r"^(\d+)\. ", exercises, flags=re.MULTILINE)
    assert asked
    assert asked == re.findall(r"^### Answer (\d+)", answers, flags=re.MULTILINE)


def test_the_manual_lists_every_lab():
    listed = re.findall(r"<labs/(\w+)>", (ROOT / "docs" / "labs.rst").read_text(encoding="utf-8"))
    assert listed == [path.stem for path in NOTEBOOKS]


def test_student_copies_keep_the_exercises_and_lose_the_answers(tmp_path):
    student_copies.main([str(tmp_path)])
    for path in NOTEBOOKS:
        lab, copy = read(path), read(tmp_path / path.name)
        nbformat.validate(copy)
        cut = next(k for k, cell in enumerate(lab.cells) if cell.source.startswith("## Answers"))
        assert copy.cells[:cut] == lab.cells[:cut]
        n = sum(cell.source.startswith("### Answer") for cell in lab.cells)
        blanks = [text for k in range(1, n + 1) for text in (f"### Your answer to {k}", "")]
        assert [cell.source for cell in copy.cells[cut:]] == blanks
    with pytest.raises(SystemExit):
        student_copies.main([str(tmp_path)])
