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


PASTED = [443.5, 490.0, 560.25, 665.0, 705.0, 740.0, 842.0]
WRAPPED = "443.5, 490.0, 560.25,\n 665.0, 705.0, 740.0,\n 842.0"


@pytest.mark.parametrize(
    "text",
    [
        str(PASTED),
        str(tuple(PASTED)),
        str(list(map(str, PASTED))),
        str(list(np.float32(PASTED))),
        np.array2string(np.array(PASTED), 30),
        np.array2string(np.array(PASTED)[:, None]),
        np.array2string(np.array(PASTED) / 1000, formatter={"all": "{:e}".format}),
        np.array_repr(np.float32(PASTED), 40),
        f"wl <- c({WRAPPED})",
        "wl = [443.5 490 560.25 ...\n 665 705 740 842];",
        f'{{"fwhm": {[9] * 7}, "wavelengths": {PASTED}}}',
        f"wavelength = {{\n {WRAPPED}}}",
        f"ENVI\nbands = 7\ndefault bands = {{3, 2, 1}}\nwavelength = {{{WRAPPED}}}\nfwhm = {{{'9,' * 6}9}}\n",
        WRAPPED,
    ],
)
def test_a_pasted_list_in_a_file_or_a_flag(tmp_path, text):
    (tmp_path / "list.txt").write_text(text, newline="\r\n")
    for given in tmp_path / "list.txt", text:
        bands = resolve_wavelengths(given, "hsi", 7)
        assert bands.wavelengths == tuple(PASTED) and bands.fwhm == ((9,) * 7 if "fwhm" in text else None)


def test_a_pasted_list_of_another_length_is_counted(tmp_path):
    (tmp_path / "list.txt").write_text(f"wavelength = {{{WRAPPED}}}")
    with pytest.raises(InputError, match=r"9 bands, but .* has 7 values"):
        resolve_wavelengths(tmp_path / "list.txt", "hsi", 9)
