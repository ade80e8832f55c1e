"""A generated pair with the troubles of real ones, and the manual's pictures of its report.

To make them again, with Chromium installed: cd tests && python -m report.pictures
"""

import contextlib
import io
import os
import shutil
import tempfile
import warnings
from pathlib import Path

import numpy as np
from troubles import noisy, sensed, smooth, warped

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene

import stand_ins
from stand_ins import S2_EDGES, packed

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


def write_products(folder, side):
    """EnMAP is displaced and has noisy bands, and Sentinel-2 has a cloud that its mask knows and one that it misses."""
    cube, centres = generated_scene(side, side, 100)
    hsi = noisy(sensed(warped(cube, 0.8 * smooth(cube.shape, side / 6, 2) + [1.5, -1]), 3), 1, 0.001)
    opaque = (abs(centres - 1390) < 35) | (abs(centres - 1880) < 55)
    hsi[..., opaque] = noisy(0.05 * hsi[..., opaque], 2, 0.01)
    msi = noisy(cube @ gtfhsr.srf.from_edges(centres, list(S2_EDGES.values())).T, 3, 0.002)
    rows, cols = np.indices((side, side)) / side + 0.02 * smooth(cube.shape, side / 30, 2, 5).transpose(2, 0, 1)
    from_known = np.hypot(rows - 0.2, cols - 0.75)
    masked, clouds = from_known < 0.11, (from_known < 0.09) | (np.hypot(rows - 0.75, cols - 0.3) < 0.05)
    msi[clouds] = noisy(msi[clouds] * 0.1 + 0.6, 4, 0.01)
    enmap = stand_ins.enmap(folder, hsi, centres, np.zeros(hsi.shape[:2], bool))
    return packed(enmap, ".ZIP"), packed(stand_ins.sentinel2(folder, msi, masked), ".zip")


def main():
    from PIL import Image

    images = Path(__file__).resolve().parents[2] / "docs" / "images"
    with tempfile.TemporaryDirectory() as name, contextlib.chdir(name), browser() as driver:
        for product, short in zip(write_products(Path(name), 360), ("enmap.zip", "sentinel2.zip")):
            product.rename(short)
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
