"""Makes the manual's pictures, beside this file. The report's needs Chromium.

python docs/pictures.py
"""

import re
import subprocess
import sys
import tempfile
from pathlib import Path

DOCS = Path(__file__).resolve().parent

LEFT = 190  # pixels: where the bars begin
LONGEST = 330  # pixels
ROW = 28


def downloads():
    """The first case in the benchmarks' table for `quickest`, so that the figures stand once."""
    row = re.search(r"(?m)^\| 10, 10, 10, 10 at 70% \|(.*)", (DOCS / "benchmarks.md").read_text())
    round_robin, quickest, _, _, random, pooled = map(
        float, re.findall(r"(?:^|\|) ([\d.]+)", row[1])
    )
    bars = [
        ("weighted random choice", random * round_robin, "#8a94a1"),
        ("weighted round robin", round_robin, "#8a94a1"),
        ("flowsplit (quickest)", quickest * round_robin, "#1667b8"),
        ("one path of 40 Mbit/s", pooled * round_robin, "#c9d0d8"),
    ]
    lines = [
        '<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 580 162" width="580" '
        'font-family="sans-serif" font-size="14" fill="#1c2430">',
        '  <rect width="580" height="162" fill="#fff"/>',
        '  <text x="10" y="24" font-weight="bold">'
        "Mean download time: four paths of 10 Mbit/s at 70% load, real TCP</text>",
    ]
    slowest = max(seconds for _, seconds, _ in bars)
    for number, (name, seconds, colour) in enumerate(bars):
        top = 42 + ROW * number
        width = round(LONGEST * seconds / slowest)
        lines += [
            f'  <text x="{LEFT - 10}" y="{top + 15}" text-anchor="end">{name}</text>',
            f'  <rect x="{LEFT}" y="{top}" width="{width}" height="20" fill="{colour}"/>',
            f'  <text x="{LEFT + width + 8}" y="{top + 15}">{seconds:.2f} s</text>',
        ]
    (DOCS / "downloads.svg").write_text("\n".join([*lines, "</svg>\n"]))


def report():
    """The top of the report on the walkthrough's sample."""
    with tempfile.TemporaryDirectory() as folder:
        page = Path(folder, "report.html")
        compare = ["compare", "examples/flows.csv", "--paths", "fibre=30M,lte=10M", "--mode", "nat"]
        subprocess.run(
            [sys.executable, "-m", "flowsplit", *compare, "--report", page],
            cwd=DOCS.parent,
            check=True,
        )
        browser = ["chromium", "--headless", "--no-sandbox", "--disable-background-networking"]
        view = ["--hide-scrollbars", "--window-size=1100,1600", "--virtual-time-budget=10000"]
        files = [f"--user-data-dir={folder}", f"--screenshot={DOCS / 'report.png'}", page.as_uri()]
        subprocess.run([*browser, *view, *files], check=True, capture_output=True)


if __name__ == "__main__":
    downloads()
    report()
