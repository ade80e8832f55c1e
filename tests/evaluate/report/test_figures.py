import io

import numpy as np
import pytest
from matplotlib.image import imread

from gtfhsr.evaluate.report import figures
from gtfhsr.evaluate.report.canvas import new_figure, plain, plot_spectrum, png
from gtfhsr.evaluate.report.colour import MISSING_GREY, Composite

import synthetic


@pytest.mark.parametrize(("bands", "wavelengths", "error"), [(40, synthetic.wavelengths(), 0.01), (1, None, 0)])
def test_the_comparison_shows_where_the_error_is(monkeypatch, bands, wavelengths, error):
    reference = synthetic.scene(24, 32)[..., :bands].copy()
    reference[:3, :3] = reference[..., 5:6] = np.nan
    estimate, drawn = reference.copy(), []
    estimate[10:14, 20:] += error
    monkeypatch.setattr(figures, "png", lambda figure: drawn.append(figure) or png(figure))
    assert imread(io.BytesIO(figures.comparison_png(reference, estimate, wavelengths))).ndim == 3

    shown = {axes.get_title(): axes.images[0].get_array().filled(np.nan) for axes in drawn[0].axes if axes.images}
    np.testing.assert_allclose(shown["RMSE"], abs(estimate - reference)[..., 0], atol=1e-9)
    colours = Composite.of(reference, wavelengths)
    for name, cube in ("reference", reference), ("estimate", estimate):
        np.testing.assert_array_equal(shown[name], colours.picture(cube))


def test_true_colour_skips_missing_bands_in_any_order():
    image = synthetic.scene(24, 32)[..., :5].copy()
    image[..., 1] = image[0, 0] = np.nan
    composite = Composite.of(image, [900, 640, 470, 660, 550])
    assert [group.tolist() for group in composite.bands] == [[3], [4], [2]]
    assert (composite.picture(image)[0, 0] == MISSING_GREY).all()


def test_labels_are_neither_mathematics_nor_hidden():
    figure = new_figure(2, 2)
    axes = figure.subplots()
    axes.plot([0, 1], label=plain("_a $\\frac{$"))
    assert len(axes.legend().get_texts()) == 1
    assert png(figure).startswith(b"\x89PNG")


def test_a_spectrum_is_sorted_and_broken_at_gaps():
    wavelengths = np.r_[400:700:10, 900:1000:10][::-1]
    axes = new_figure(2, 2).subplots()
    plot_spectrum(axes, wavelengths, wavelengths)
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), np.r_[400:700:10, np.nan, 900:1000:10])
