"""Write copies of the labs without their answers: ``python notebooks/student_copies.py handouts``."""

import argparse
import json
from pathlib import Path

LABS = Path(__file__).parent
_NOT_RUN = {"outputs": [], "execution_count": None}


def without_answers(notebook):
    """Return a notebook with an empty cell in the place of each answer, and no output."""
    cells, answering = [], False
    for cell in notebook["cells"]:
        text = "".join(cell["source"]) if cell["cell_type"] == "markdown" else ""
        answering = answering or text.startswith("## Answers")
        if not answering:
            cells.append(cell | _NOT_RUN if cell["cell_type"] == "code" else cell)
        elif text.startswith("### Answer"):
            heading = text.splitlines()[0].replace("Answer", "Your answer to")
            empty = {"cell_type": "code", "id": f"{cell['id']}-work", "metadata": {}, "source": []}
            cells += [cell | {"source": [heading]}, empty | _NOT_RUN]
    return notebook | {"cells": cells}


def main(arguments=None):
    parser = argparse.ArgumentParser(description="Write copies of the labs without their answers.")
    parser.add_argument("folder", type=Path, help="where to write them")
    folder = parser.parse_args(arguments).folder
    labs = sorted(LABS.glob("*.ipynb"))
    if taken := [lab.name for lab in labs if (folder / lab.name).exists()]:
        parser.error(f"{folder} already has {taken[0]}, which may hold someone's work. Name a new folder.")
    folder.mkdir(parents=True, exist_ok=True)
    for lab in labs:
        copy = without_answers(json.loads(lab.read_text(encoding="utf-8")))
        (folder / lab.name).write_text(
            json.dumps(copy, indent=1, ensure_ascii=False) + "\n", encoding="utf-8"
        )
    print(f"Wrote {len(labs)} labs to {folder}")


if __name__ == "__main__":
    main()
