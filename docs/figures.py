"""Runs the pages that draw their pictures into img."""

import os
import re
from pathlib import Path

DOCS = Path(__file__).resolve().parent

os.chdir(DOCS / "img")
for page in ("tutorial.md", "game.md", "tuning.md"):
    text = (DOCS / page).read_text(encoding="utf-8")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": page})
