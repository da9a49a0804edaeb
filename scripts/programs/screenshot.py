"""Remake docs/report.png from the demo's report. Needs chromium on PATH, or its path in RPSTREAM_CHROMIUM."""

import io
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image
from playwright.sync_api import sync_playwright

WIDTH = 1100
QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]

chromium = os.environ.get("RPSTREAM_CHROMIUM") or shutil.which("chromium") or shutil.which("chromium-browser")
if not chromium:
    sys.exit("There is no chromium on PATH, and RPSTREAM_CHROMIUM names none")
target = Path(__file__).parents[2] / "docs/report.png"
with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
    report = Path(folder, "demo.html")
    subprocess.run(
        [sys.executable, "-m", "rpstream", "demo", "--report", report], check=True, stdout=subprocess.DEVNULL
    )
    browser = driver.chromium.launch(executable_path=chromium, args=QUIET)
    page = browser.new_page(viewport={"width": WIDTH, "height": 900})
    page.goto(report.as_uri())
    page.wait_for_selector("body[aria-busy=false]")
    height = page.locator("#alarm-steps").bounding_box()["y"] - 4
    picture = page.screenshot(full_page=True, clip={"x": 0, "y": 0, "width": WIDTH, "height": height})
Image.open(io.BytesIO(picture)).convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(
    target, optimize=True
)
print(target)
