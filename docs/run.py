"""Run the Python of some pages, and keep what each block prints and draws, for Sphinx to show.

    python docs/run.py docs/first-sweep.md docs/report.md

Each page is one script, in a process of its own. A warning from this package is an error. The page
``api.md`` also runs the example in every public function's docstring.
"""

import doctest
import io
import json
import os
import re
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

OUTPUTS = Path(__file__).resolve().parent / "_outputs"
BLOCK = re.compile(r"^```python\n(.*?)^```\n", re.M | re.S)


def run(page: Path) -> dict[str, object]:
    """Run one page in the present folder, save its outputs, and give its variables."""
    import matplotlib.pyplot as plt

    import pymc_multiis as pmi

    warnings.simplefilter("error", pmi.MultiISWarning)
    warnings.filterwarnings("error", module="pymc_multiis")
    OUTPUTS.mkdir(exist_ok=True)
    variables: dict[str, object] = {"__name__": "__main__"}
    outputs = []
    for i, code in enumerate(BLOCK.findall(page.read_text())):
        printed, figures = io.StringIO(), []
        variables["print"] = partial(print, file=printed)
        exec(compile(code, f"{page.name}, block {i + 1}", "exec"), variables)
        for number in plt.get_fignums():
            figures.append(f"{page.stem}-{i}-{len(figures)}.png")
            plt.figure(number).savefig(OUTPUTS / figures[-1], dpi=110)
        plt.close("all")
        print(printed.getvalue(), end="", flush=True)
        outputs.append({"text": printed.getvalue(), "figures": figures})
    (OUTPUTS / f"{page.stem}.json").write_text(json.dumps(outputs))
    if page.stem == "api":
        functions = (
            getattr(pmi, name) for name in pmi.__all__ if name.islower() and name != "core"
        )
        for function in functions:
            examples = doctest.DocTestParser().get_examples(function.__doc__)
            assert examples, f"{function.__name__} has no example"
            exec("".join(example.source for example in examples), dict(variables))
            plt.close("all")
    return variables


if __name__ == "__main__":
    pages = [Path(name).resolve() for name in sys.argv[1:]]
    pages = [page for page in pages if BLOCK.search(page.read_text())]
    assert pages, "These pages have no Python"
    if len(pages) > 1:
        for page in pages:
            subprocess.run([sys.executable, __file__, page], check=True)
    else:
        print("==", pages[0].name, flush=True)
        with tempfile.TemporaryDirectory() as folder:
            os.chdir(folder)
            run(pages[0])
