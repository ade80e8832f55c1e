import base64
import dataclasses
from html.parser import HTMLParser

import numpy as np
import pytest

import gtfhsr
from gtfhsr.io.raster import Bands
from gtfhsr.report.page import FusionView, report_html

import synthetic

AWKWARD = "<script>alert(1)</script> $\\frac{$ & é 森"


class Page(HTMLParser):
    def __init__(self, view):
        super().__init__()
        self.tags, self.sources, self.text = set(), [], ""
        self.feed(report_html(view))

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def view_of(hsi, msi, settings=None, **fields):
    result = gtfhsr.fuse(hsi, msi, settings=settings)
    blur = gtfhsr.Degradation(result.psf, msi.shape[:2], 4, result.offset)
    bands = Bands(tuple(synthetic.wavelengths()))
    view = FusionView(hsi, msi, result, blur, "a.tif", "b.tif", bands, Bands(), {}, {"solve": 1.234}, ())
    return dataclasses.replace(view, **fields)


@pytest.fixture
def pair():
    return synthetic.box_pair(synthetic.scene(96, 48))


def test_the_page_is_self_contained_and_names_stay_text(pair):
    names = {"hsi_name": AWKWARD, "msi_name": AWKWARD, "msi_bands": Bands(names=(AWKWARD, "b", "c", "d"))}
    view = view_of(*pair, gtfhsr.BgsSettings(patch=32), facts={AWKWARD: AWKWARD}, warnings=[AWKWARD], **names)
    page = Page(view)
    assert "script" not in page.tags
    assert page.text.count(AWKWARD) == 8
    assert len(page.sources) == 5
    for source in page.sources:
        assert base64.b64decode(source.removeprefix("data:image/png;base64,")).startswith(b"\x89PNG")
    assert page.text.index("Before you use this cube") < page.text.index("Images")
    assert "medians over" in page.text
    assert "1.23 s" in page.text


def test_gaps_one_msi_band_and_no_iterations(pair):
    hsi, msi = pair[0].copy(), 4000 * pair[1].mean(2, keepdims=True)
    hsi[:2, :2] = hsi[..., 5:8] = msi[40:44, 30:40] = np.nan
    page = Page(view_of(hsi, msi, gtfhsr.GuidedSettings(), hsi_bands=Bands()))
    assert len(page.sources) == 4
    assert "no iterations" in page.text
    assert "unknown" not in page.text


@pytest.mark.parametrize("value", [0, np.nan])
def test_a_blank_window_still_has_a_page(pair, value):
    view = view_of(*pair)
    result = dataclasses.replace(view.result, cube=view.result.cube * value)
    page = Page(dataclasses.replace(view, hsi=view.hsi * value, msi=view.msi * value, result=result))
    assert "HSI residual\nunknown" in page.text
