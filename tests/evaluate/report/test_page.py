import dataclasses
import re
import shlex
import warnings
from html.parser import HTMLParser

import numpy as np
import pytest
from evaluate.report.pictures import BROWSER, DRIVER, browser

import gtfhsr
from gtfhsr.cli import _parser
from gtfhsr.cli.arguments import options_of
from gtfhsr.evaluate.report import scene as report
from gtfhsr.evaluate.report.facts import command_line
from gtfhsr.evaluate.report.page.band_names import band_list, band_name
from gtfhsr.evaluate.report.page.page import report_html
from gtfhsr.evaluate.report.page.verdict import verdict
from gtfhsr.evaluate.self_check import SelfCheck
from gtfhsr.io.flags import Flag
from gtfhsr.io.raster import Bands
from gtfhsr.methods.result import Iteration
from gtfhsr.pipeline.options import Options
from gtfhsr.pipeline.run import thumbnails
from gtfhsr.pipeline.run.budget import Budget

import synthetic
from files import NORTH, WEST, grid, write_tif

AWKWARD = "\"'><script>document.title='x'</script> $\\frac{$ & é 森"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.sources, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.sources += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data + "\n"


def view_of(folder, hsi, msi, side=None, **options):
    """What the report is told of a fusion of these images, in tiles of this side."""
    files = write_tif(folder / "h.tif", hsi, grid(40), centres=synthetic.wavelengths()), folder / "m.tif"
    write_tif(files[1], msi, grid(10))
    views = []
    with pytest.MonkeyPatch.context() as patch, warnings.catch_warnings(action="ignore"):
        patch.setattr(report, "report_html", lambda view: views.append(view) or "")
        patch.setattr(thumbnails, "_LONGEST_SIDE", 100)
        if side:
            patch.setattr(Budget, "largest_side", lambda *_: side)
        gtfhsr.fuse_files(*files, folder / "out.tif", report=folder / "out.html", **options)
    return views[0]


@pytest.fixture(scope="module")
def view(tmp_path_factory):
    pair = synthetic.box_pair(synthetic.scene(96, 48))
    return view_of(tmp_path_factory.mktemp("report"), *pair, settings=gtfhsr.BgsSettings(patch=32), psf="box:4")


@pytest.fixture(scope="module")
def awkward(view):
    names = {"hsi_name": AWKWARD, "msi_name": "\udcff" + AWKWARD, "msi_bands": Bands(names=(AWKWARD, "$b", "_c", ""))}
    hsi_bands = dataclasses.replace(view.hsi_bands, names=(AWKWARD,) * 40)
    facts = {**view.facts, "HSI": AWKWARD, "MSI": "\udcff" + AWKWARD, AWKWARD: AWKWARD}
    return report_html(dataclasses.replace(view, facts=facts, warnings=[AWKWARD], hsi_bands=hsi_bands, **names))


def test_the_page_is_self_contained_and_names_stay_text(awkward):
    page = Page(awkward.encode().decode())
    assert page.tags.count("script") == 1
    assert page.text.count(AWKWARD) >= 10
    assert len(page.sources) == 8 and all(source.startswith("data:image/png;base64,iVBOR") for source in page.sources)
    assert page.text.index("Before you use this cube") < page.text.index("The whole scene")
    for fact in "UTM zone 33N (EPSG:32633)", "10 × 10 m", "--psf box:4", "(PSF)\ngiven: box:4", "(SRF)\nestimated":
        assert fact in page.text
    assert "patch=32" in page.text and "left 380000, bottom 5819040" in page.text and "52.51" in page.text


def test_the_solver_is_shown_over_its_patches(view):
    history = tuple(Iteration(number, 0.1, 0.1, 0.1, 0.1, 0.5) for number in (1, 2, 1, 2))
    page = report_html(dataclasses.replace(view, result=dataclasses.replace(view.result, history=history)))
    assert "medians over 2 patches" in page


def test_a_cloud_is_no_residual_and_no_close_up(tmp_path):
    hsi, msi = synthetic.box_pair(synthetic.scene(192, 96))
    msi[16:48, 32:64] = 3 + np.random.default_rng(0).random((32, 32, 1))
    view = view_of(tmp_path, hsi, msi, psf="box:4")
    residual = re.search(r"MSI residual\n([\d.]+)%", Page(report_html(view)).text)
    assert float(residual[1]) < 3 and view.overview.close_up[0].start >= 48


def test_bands_are_not_called_by_a_bare_number():
    assert [band_name(Bands(), n) for n in (0, 3, 11, 21)] == ["1st band", "4th band", "12th band", "22nd band"]
    assert band_list(Bands((490.0, 560.0, 665.0)), [2]) == "665 nm"


@pytest.mark.skipif(not (BROWSER and DRIVER), reason="needs chromium and chromedriver")
def test_in_a_browser(awkward, tmp_path):
    webdriver = pytest.importorskip("selenium.webdriver")
    (tmp_path / "page.html").write_text(awkward, encoding="utf-8")
    with browser() as driver:
        driver.get((tmp_path / "page.html").as_uri())
        assert driver.title.startswith(f"Fusion of {AWKWARD}")
        assert driver.execute_script("return [...document.images].every(image => image.naturalWidth > 0)")

        control = driver.find_element("css selector", ".slider input")
        cube, hsi = driver.find_elements("css selector", ".slider img")
        assert cube.rect == hsi.rect and cube.rect["height"] == pytest.approx(2 * cube.rect["width"], abs=2)
        control.send_keys(webdriver.Keys.HOME)
        assert "100%" in hsi.value_of_css_property("clip-path")
        webdriver.ActionChains(driver).drag_and_drop_by_offset(control, cube.rect["width"] // 4, 0).perform()
        hidden = hsi.value_of_css_property("clip-path").split()[1]
        assert float(hidden.removesuffix("%")) == pytest.approx(25, abs=4)

        solver = driver.find_elements("css selector", "details")[-1]
        assert not solver.find_element("css selector", "img").is_displayed()
        solver.find_element("css selector", "summary").click()
        assert solver.find_element("css selector", "img").is_displayed()

        driver.set_window_size(500, 800)
        assert driver.execute_script("return document.documentElement.scrollWidth <= innerWidth")
        assert driver.get_log("browser") == []


def test_the_verdict_claims_no_more_than_was_found():
    bands = Bands(tuple(range(400, 530, 10)), names=tuple("ABCDEFGHIJKLM"))

    def words(gain, ringing):
        check = SelfCheck(np.array([gain]), np.array([2.0]), np.array([ringing]), np.r_[2, 5:12], 300)
        return Page(verdict(check, bands)).text

    text = words(6, -9)
    assert "fusion beat interpolation" in text and "6.0 dB" in text and "regression is 2.0 dB" in text
    assert "vouch for C (420 nm), 450–510 nm (7 bands)." in text and "only 300 HSI pixels" in text
    assert "was worse than" in words(-3, -9) and "did not clearly beat" in words(0.2, -9)
    assert "did not clearly beat" in words(6, 2) and "The cube rings" in words(6, 2)
    assert "could not be measured" in words(np.nan, -9) and "does not ring" in words(np.nan, -9)
    assert "could not be checked" in verdict(None, Bands())


def test_the_overview_joins_the_tiles(tmp_path, monkeypatch):
    hsi, msi = synthetic.box_pair(synthetic.scene(272, 264))
    msi[250:262, 254:260] = msi[7, 8] = np.nan
    scene_view, calls = report.scene_view, []
    monkeypatch.setattr(report, "scene_view", lambda *arguments: calls.append(arguments) or scene_view(*arguments))
    view = view_of(tmp_path, hsi, msi, side=256, method="guided", psf="box:4", offset=1)
    overview, holes = view.overview, np.isnan(msi[..., 0])
    assert overview.step == 3 and overview.drawn.all() and [len(span) for span in overview.close_up] == [128, 128]
    window = tuple(slice(span.start, span.stop) for span in overview.close_up)
    np.testing.assert_allclose(view.cube, gtfhsr.read(tmp_path / "out.tif")[window], atol=1e-5)
    cells = np.pad(holes, ((0, 1), (0, 0))).reshape(91, 3, 88, 3).any((1, 3))
    np.testing.assert_array_equal(overview.flags & Flag.NO_MSI_DETAIL != 0, cells)
    assert overview.shares[Flag.NO_MSI_DETAIL] == pytest.approx(holes.mean())
    np.testing.assert_allclose(overview.msi[:85, :85], synthetic.block_means(msi[:255, :255], 3), rtol=1e-5)

    # An interrupted run leaves no thumbnails, and only so many of its tiles are fused again.
    tiling, done, run = calls[0]
    assert all(tile.thumbnail is not None for tile in done.values())
    monkeypatch.setattr(report, "_MOST_FUSED_AGAIN", 1)
    resumed = scene_view(tiling, {n: tile._replace(thumbnail=None) for n, tile in done.items()}, run).overview
    assert resumed.drawn.sum() == 256**2 and resumed.shares[Flag.NO_MSI_DETAIL] == holes[:256, :256].mean()


def test_a_subset_is_reported_as_it_was_written(tmp_path):
    hsi, msi = synthetic.box_pair(synthetic.scene(96, 48))
    mask = write_tif(tmp_path / "mask.tif", np.arange(96 * 48).reshape(96, 48, 1) // 48 == 30, grid(10))
    bounds = WEST + 80, NORTH - 600, WEST + 400, NORTH - 200
    view = view_of(tmp_path, hsi, msi, bounds=bounds, bands="31-35", msi_mask=mask, method="guided")
    np.testing.assert_allclose(view.cube[..., view.bands], gtfhsr.read(tmp_path / "out.tif"), atol=1e-5)
    assert np.flatnonzero((view.overview.flags & Flag.USER_MASK).any(1)).tolist() == [10]
    assert view.check.wins and set(view.check.unvouched) <= {30, 31, 32, 33, 34}
    assert view.facts["Cube"] == "40 rows × 32 columns × 5 bands"


def test_gaps_one_msi_band_and_no_iterations(tmp_path):
    hsi, msi = synthetic.box_pair(synthetic.scene(96, 48))
    msi = 4000 * msi.mean(2, keepdims=True)
    hsi[:2, :2] = hsi[..., 5:8] = msi[40:44, 30:40] = np.nan
    view = view_of(tmp_path, hsi, msi, method="guided")
    overview = dataclasses.replace(view.overview, displacement=np.zeros((1, 3, 2)))
    text = Page(report_html(dataclasses.replace(view, hsi_bands=Bands(), overview=overview))).text
    assert all(
        part in text for part in ("no iterations", "Grey: 1st band", "HSI gap", "no MSI detail", "no band to spare")
    )
    assert "unknown" not in text


def test_a_blank_window_still_has_a_page(view):
    result = dataclasses.replace(view.result, cube=view.result.cube * np.nan)
    pair = dataclasses.replace(view.pair, hsi=view.pair.hsi * np.nan, msi=view.pair.msi * np.nan)
    page = Page(report_html(dataclasses.replace(view, pair=pair, result=result, check=None)))
    assert "HSI residual\nunknown" in page.text


def test_the_command_gives_the_same_options_again():
    options = Options(
        method="guided",
        offset=(-1.5, 2),
        corrections=False,
        bounds=(-1, 2, 3, 4.5),
        product_masks=False,
        bands="1-4",
        cog=True,
        srf="my $HOME's.csv",
        threads=2,
    )
    parsed = _parser().parse_args(shlex.split(command_line("a b.tif", ["1.tif", "2.tif"], "o.tif", options))[1:])
    assert (parsed.hsi, parsed.msi, options_of(parsed)) == ("a b.tif", ["1.tif", "2.tif"], options)
    assert "--psf '<ndarray>'" in command_line("a", "b", "o.tif", Options(psf=np.ones((3, 3))))
