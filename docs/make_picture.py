"""Take the README's picture of the book's report: ``python docs/make_picture.py``.

It needs Chromium, and the manual as ``make docs`` builds it.
"""

import os
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
REPORT = DOCS.parent / "build/docs/_examples/guides/daily/today.html"
# The first screen on the left, the plots on the right, and nothing after them.
SIDE_BY_SIDE = """<style>
body { columns: 2; column-gap: 2.5rem; max-width: none; margin: 1.2rem; font-size: 14px }
img:first-of-type { break-before: column } div { break-inside: avoid }
h2, h2 ~ *, details { display: none }
</style>"""

if __name__ == "__main__":
    options = ["--headless", "--hide-scrollbars", "--window-size=1640,560"]
    if os.geteuid() == 0:
        options.append("--no-sandbox")  # Chromium has none for root
    picture = f"--screenshot={DOCS / 'report.png'}"
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        page.write_text(REPORT.read_text("utf-8") + SIDE_BY_SIDE, "utf-8")
        subprocess.run(["chromium", *options, picture, page.as_uri()], check=True)
