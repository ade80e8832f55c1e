import io

import numpy as np
import pytest
from matplotlib.image import imread

from gtfhsr.evaluate.report.canvas import new_figure, plain, plot_spectrum, png
from gtfhsr.evaluate.report.colour import MISSING_GREY, Composite
from gtfhsr.evaluate.report.figures import comparison_png

import synthetic


@pytest.mark.parametrize(("bands", "wavelengths", "error"), [(40, synthetic.wavelengths(), 0.01), (1, None, 0)])
def test_the_comparison_is_a_picture(bands, wavelengths, error):
    reference = synthetic.scene(24, 32)[..., :bands].copy()
    reference[:3, :3] = reference[..., 5:6] = np.nan
    picture = imread(io.BytesIO(comparison_png(reference, reference + error, wavelengths)))
    assert picture[..., :3].std() > 0.1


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
