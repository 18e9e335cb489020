"""Run the Python blocks of Markdown pages, each page as one script, with warnings as errors."""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

STRICT = (
    "import warnings, pymc_multiis; warnings.simplefilter('error', pymc_multiis.MultiISWarning)"
)

if __name__ == "__main__":
    pages = {
        page: re.findall(r"^```python\n(.*?)^```", Path(page).read_text(), re.M | re.S)
        for page in sys.argv[1:]
    }
    assert any(pages.values()), "These pages have no Python"
    for page, blocks in pages.items():
        if blocks:
            print("==", page, flush=True)
            with tempfile.TemporaryDirectory() as folder:
                Path(folder, "page.py").write_text("\n".join([STRICT, *blocks]))
                subprocess.run([sys.executable, "page.py"], cwd=folder, check=True)
