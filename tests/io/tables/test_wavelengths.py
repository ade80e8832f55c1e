import numpy as np
import pytest

from gtfhsr import InputError
from gtfhsr.io.tables.wavelengths import resolve_wavelengths


@pytest.mark.parametrize(
    ("text", "widths"),
    [
        ("450.5\n550\n650\n", None),
        ("Wavelength (µm)\r\n0,4505\r\n0,55\r\n0,65\r\n", None),
        ("450.5, 550, 650", None),
        ("1,450.5\n2,550\n3,650\n", None),
        ("0 0.4505 0.01\n1 0.55 0.01\n2 0.65 0.01\n", None),
        ("band;FWHM;centre\nB1;120;450,5\nB2;130;550\nB3;140;650\n", (120, 130, 140)),
    ],
)
def test_a_table_of_centres_however_saved(tmp_path, text, widths):
    (path := tmp_path / "centres.txt").write_text(text, "utf-8")
    bands = resolve_wavelengths(path, "hsi", 3)
    assert (bands.wavelengths, bands.fwhm) == ((450.5, 550, 650), widths)


def test_lists_and_arrays(tmp_path):
    np.save(tmp_path / "centres.npy", [0.45, 0.55])
    for given in "450,550", "[0.45 0.55]", "450; 550 nm", np.array([450, 550]), tmp_path / "centres.npy":
        assert resolve_wavelengths(given, "hsi", 2).wavelengths == (450, 550)


@pytest.mark.parametrize(
    ("text", "words"),
    [("450\n550\n", "has 2 values"), ("450 500\n550 600\n650 700", "which column"), ("1\n2\n3", "all in nm")],
)
def test_a_table_that_could_be_misread_is_refused(tmp_path, text, words):
    (path := tmp_path / "centres.txt").write_text(text)
    with pytest.raises(InputError, match=words):
        resolve_wavelengths(path, "hsi", 3)
