"""Remake docs/images/report.png, the opening and one set of curves of the report on rts79.

Run: python tools/report_picture.py [OPTIONS FOR THE BROWSER]. It needs Chromium or Chrome on the PATH.
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from pfdf.cli import main

PICTURE = Path(__file__).parents[1] / "docs" / "images" / "report.png"
WIDTH, HEIGHT = 1080, 1038
EXCERPT = "<style>main > :not(.headline, .worst, article:last-of-type), nav, footer { display: none }</style>"


def screenshot(page: Path, picture: Path) -> None:
    browser = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome", "chrome"])), None)
    if browser is None:
        sys.exit("There is no Chromium or Chrome on the PATH.")
    quiet = ["--headless", "--hide-scrollbars", "--disable-background-networking", f"--user-data-dir={page.parent}"]
    view = [f"--window-size={WIDTH},{HEIGHT}", f"--screenshot={picture}", page.as_uri()]
    subprocess.run([browser, *quiet, *sys.argv[1:], *view], check=True, capture_output=True)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        page = Path(name, "rts79.html")
        if status := main(["run", "rts79", "--verify", "--seed", "1", "--report", str(page)]):
            sys.exit(status)
        page.write_text(page.read_text(encoding="utf-8") + EXCERPT, encoding="utf-8")
        screenshot(page, PICTURE.resolve())
