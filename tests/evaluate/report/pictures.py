"""A browser, and the manual's pictures of the report.

To make them again, with Chromium installed: cd tests && python -m evaluate.report.pictures
"""

import contextlib
import io
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import gtfhsr

from manual import write_products

BROWSER, DRIVER = shutil.which("chromium") or shutil.which("chromium-browser"), shutil.which("chromedriver")


@contextlib.contextmanager
def browser(width=1150):
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = BROWSER
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    flags = ["--headless", "--disable-dev-shm-usage", "--disable-background-networking", f"--window-size={width},900"]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND", "--hide-scrollbars"]  # it is offline
    for flag in flags + ["--no-sandbox"] * (os.name == "posix" and os.geteuid() == 0):
        options.add_argument(flag)
    with webdriver.Chrome(options, webdriver.ChromeService(DRIVER)) as driver:
        yield driver


def main():
    from PIL import Image

    images = Path(__file__).resolve().parents[3] / "docs" / "images"
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name), browser() as driver:
        write_products(Path(name), 360, missed_cloud=True)
        with warnings.catch_warnings(action="ignore"):
            gtfhsr.fuse_files("enmap.zip", "sentinel2.zip", "fused.tif", report="fused.html")
        driver.get(Path("fused.html").resolve().as_uri())
        driver.set_window_size(1150, driver.execute_script("return document.body.scrollHeight") + 300)
        page = Image.open(io.BytesIO(driver.get_screenshot_as_png())).convert("RGB")
        tops = {heading.text: int(heading.rect["y"]) - 8 for heading in driver.find_elements("css selector", "h1, h2")}
    cuts = {
        "top": ("Fusion report", "The whole scene"),
        "scene": ("The whole scene", "Close-up"),
        "close-up": ("Close-up", "Self-check"),
        "check": ("Self-check", "Given, estimated and corrected"),
    }
    for name, (first, following) in cuts.items():
        cut = page.crop((0, tops[first], page.width, tops[following]))
        cut.save(images / f"report-{name}.png", optimize=True)


if __name__ == "__main__":
    main()
