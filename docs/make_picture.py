"""Take the README's picture of the book's report: ``python docs/make_picture.py``.

It needs Chromium, and the manual as ``make docs`` builds it.
"""

import os
import subprocess
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent
REPORT = DOCS.parent / "build/docs/_examples/guides/book/today.html"
SIDE_BY_SIDE = """<style>
body { columns: 3; column-gap: 3rem; column-fill: auto; height: 790px; max-width: none;
  margin: 1rem; font-size: 13px }
h1 { margin-top: 0 } h2 { margin-top: 1rem } div { break-inside: avoid; margin: .8rem 0 }
</style>"""

if __name__ == "__main__":
    options = ["--headless", "--hide-scrollbars", "--window-size=1850,820"]
    if os.geteuid() == 0:
        options.append("--no-sandbox")  # Chromium has none for root
    picture = f"--screenshot={DOCS / 'report.png'}"
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        page.write_text(REPORT.read_text("utf-8") + SIDE_BY_SIDE, "utf-8")
        subprocess.run(["chromium", *options, picture, page.as_uri()], check=True)
