"""Sphinx settings. Each block of code is followed by what it gave when `run.py` last ran it."""

import json
import re
import sys
from pathlib import Path

from sphinx.application import Sphinx

sys.path.insert(0, str(Path(__file__).parent))
from run import BLOCK, OUTPUTS

project = "pymc-multiis"
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme = "furo"
exclude_patterns = ["_build"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 2
autodoc_typehints = "none"
autodoc_member_order = "bysource"
napoleon_use_ivar = True


def with_outputs(app: Sphinx, name: str, source: list[str]) -> None:
    """Put each block's printed text and figures under it."""
    if not (saved := OUTPUTS / f"{name}.json").exists():
        return
    outputs = iter(json.loads(saved.read_text()))

    def followed(block: re.Match[str]) -> str:
        output = next(outputs)
        text = f"\n```text\n{output['text']}```\n" if output["text"] else ""
        return block[0] + text + "".join(f"\n![](_outputs/{f})\n" for f in output["figures"])

    source[0] = BLOCK.sub(followed, source[0])


def setup(app: Sphinx) -> None:
    """Register the step above."""
    app.connect("source-read", with_outputs)
