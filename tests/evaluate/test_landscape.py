import numpy as np
import pytest

import gtfhsr
from gtfhsr.evaluate.landscape import generated_scene


@pytest.mark.parametrize("shape", [(1, 1, 1), (5, 70, 3), (93, 57, 31)])
def test_any_shape_gives_seeded_reflectances(shape):
    cube, wavelengths = generated_scene(*shape)
    assert (cube.shape, cube.dtype, wavelengths.shape) == (shape, np.float32, shape[2:])
    assert 0 < cube.min() <= cube.max() < 1
    np.testing.assert_array_equal(cube, generated_scene(*shape)[0])
    assert not np.array_equal(cube, generated_scene(*shape, seed=1)[0])


def test_six_bands_do_not_explain_it_linearly():
    cube, wavelengths = generated_scene(128, 128, 100)
    spectra = cube.reshape(-1, 100).astype(float)
    bands = np.column_stack([spectra @ gtfhsr.srf.landsat(wavelengths).T, np.ones(len(spectra))])
    missed = spectra - bands @ np.linalg.lstsq(bands, spectra, rcond=None)[0]
    assert 0.01 < np.linalg.norm(missed) / np.linalg.norm(spectra) < 0.1
