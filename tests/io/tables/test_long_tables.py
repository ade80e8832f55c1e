import numpy as np
import pytest
from numpy.testing import assert_allclose

from gtfhsr.errors import InputError
from gtfhsr.io.tables.srf_table import read_srf

# Each band has samples of its own.
CURVES = {"2": {450: 0.2, 460: 1, 470: 0.4}, "8A": {850: 0.5, 855: 1, 860: 0.5}, "3": {465: 0.1, 485: 1, 505: 0}}
ROWS = [(band, place, value) for band, curve in CURVES.items() for place, value in curve.items()]


@pytest.mark.parametrize(
    ("header", "line"),
    [
        ("band,wavelength,response", "{0},{1},{2}"),
        ("Sensor\tWavelength (nm)\tRSR\tBand", "S2A\t{1}\t{2}\tB{0}"),
        ("Responses of 2024\n\nwl;variable;value", "{1};B{0};{3}"),
        ("# channel  lambda [um]  weight", "{0}  {4}  {2}"),
    ],
)
def test_long_format_gives_each_band_its_own_curve(tmp_path, header, line):
    lines = (line.format(*row, str(row[2]).replace(".", ","), row[1] / 1000) for row in ROWS)
    (tmp_path / "srf.csv").write_text("\n".join([header, *lines]))
    table = read_srf(tmp_path / "srf.csv")
    assert table.names == ("B2", "B8A", "B3")
    for response, curve in zip(table.responses, CURVES.values()):
        assert_allclose(np.interp(list(curve), table.wavelengths, response), list(curve.values()), atol=1e-6)
        assert np.interp(700, table.wavelengths, response) == 0


def test_two_sensors_in_one_table_are_refused(tmp_path):
    lines = [f"{sensor},{band},{place},{value / sensor}" for sensor in (1, 2) for band, place, value in ROWS]
    (tmp_path / "srf.csv").write_text("\n".join(["sensor,band,wavelength,response", *lines]))
    with pytest.raises(InputError, match="several sensors"):
        read_srf(tmp_path / "srf.csv")
