"""Runs the pages that draw their pictures into img. Name pages to run only those."""

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

os.chdir(tempfile.mkdtemp())
for page in sys.argv[1:] or (
    "tutorial.md",
    "game.md",
    "tuning.md",
    "limits.md",
    "grids.md",
    "live.md",
    "regions.md",
    "models.md",
    "questions.md",
):
    text = (DOCS / page).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": page})
for picture in Path().glob("*.png"):
    shutil.copy(picture, DOCS / "img")
