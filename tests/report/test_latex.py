"""LaTeX output compiles, whatever is in the labels."""

# ruff: noqa: RUF001
import shutil
import subprocess

import pytest

import ipcsurv as ip
from ipcsurv.report._latex import latex_text, with_definitions
from tests.subjects import people


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("≥65", r"$\geq$65"),
        ("α × β", r"$\alpha$ $\times$ $\beta$"),
        ("kg/m²", r"kg/m\textsuperscript{2}"),
        ("Québec, Que\u0301bec", r"Qu\'{e}bec, Qu\'{e}bec"),
        ("18–24, a--b", r"18\textendash{}24, a-{}-b"),
        ("a\tb\u200b", "a b"),
        ("女", r"\ipcchar{女}{5973}"),
    ],
)
def test_labels_are_spelt_in_commands(text, latex):
    assert latex_text(text) == latex


def test_the_command_for_other_scripts_is_defined_only_where_it_is_used():
    assert with_definitions(latex_text("≥65")) == r"$\geq$65"
    assert r"\providecommand{\ipcchar}" in with_definitions(latex_text("Жен"))


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
def test_pdflatex_compiles_every_kind_of_character(tmp_path):
    data = people()
    fit = ip.CoxPH("Surv(time, event) ~ `α` + group").fit(
        data.assign(group=data.group.map({"a": "<65", "b": "≥65 Жен"}), **{"α": data.x})
    )
    blocks = [(0, 0x530), (0x1E00, 0x2300), (0x2460, 0x2470), (0x4E00, 0x4E10), (0x1F600, 0x1F610)]
    letters = [chr(code) for block in blocks for code in range(*block)] + ["β\u0302", "x\u0304", "q\u0345"]
    body = with_definitions("\n".join(f"a{latex_text(letter)}b" for letter in letters))
    pages = [fit.summary().to_latex(notes=False), fit.summary().to_latex(), body]
    source = "\\documentclass{article}\\begin{document}\n" + "\n\n".join(pages) + "\\end{document}\n"
    (tmp_path / "page.tex").write_text(source, encoding="utf-8")
    command = ["pdflatex", "-draftmode", "-halt-on-error", "-interaction=nonstopmode", "page.tex"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
    assert done.returncode == 0, done.stdout[-1500:].decode(errors="replace")
