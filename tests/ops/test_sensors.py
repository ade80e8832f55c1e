import pytest

from gtfhsr.errors import FusionWarning, InputError
from gtfhsr.ops.sensors.catalogue import SENSORS, find_sensor

BLUE, GREEN, RED, NIR, NARROW_NIR = 492.4, 559.8, 664.6, 832.8, 864.7


def centres(name, count, **known):
    return find_sensor(name).edges_for(count, **known).mean(axis=1).round(1).tolist()


@pytest.mark.parametrize(
    ("alias", "name"),
    [
        ("S2", "sentinel2"),
        ("Sentinel-2A", "sentinel2"),
        ("l8", "landsat8"),
        ("Landsat 7 ETM+", "landsat7"),
        ("WorldView_3", "worldview3"),
        ("RGB", "rgb"),
    ],
)
def test_aliases(alias, name):
    assert find_sensor(alias) is SENSORS[name]


@pytest.mark.parametrize("name", ["", "hubble", "sentinel2.csv", "data/s2", "srf.mat:R"])
def test_files_are_no_sensors(name):
    assert find_sensor(name) is None


def test_landsat7_has_the_bands_of_the_paper():
    edges = [[450, 520], [520, 600], [630, 690], [760, 900], [1550, 1750], [2080, 2350]]
    assert SENSORS["landsat7"].edges_for(6).tolist() == edges


@pytest.mark.filterwarnings("ignore:The MSI's three bands")
@pytest.mark.parametrize("sensor", SENSORS.values(), ids=SENSORS)
def test_every_usual_set_is_found_again_from_its_centres(sensor):
    for subset in sensor.usual:
        edges = sensor.edges_for(len(subset.split()))
        assert (edges[:, 0] < edges[:, 1]).all()
        assert (sensor.edges_for(len(edges), wavelengths=edges.mean(axis=1)[::-1]) == edges[::-1]).all()


@pytest.mark.parametrize(
    "names",
    [
        ("B8A", "B04", "b2"),
        ("T33UUU_20220724_B8A_20m", "T33UUU_20220724_B04_10m", "T33UUU_20220724_B02_10m"),
        ("narrow NIR", "green_valley_red", "Blue"),
    ],
)
def test_names_pick_and_order_the_bands(names):
    assert centres("s2", 3, names=names) == [NARROW_NIR, RED, BLUE]


def test_landsat_stems():
    assert centres("l8", 2, names=["LC08_L2SP_193023_SR_B4", "LC08_L2SP_193023_SR_B2"]) == [654.5, 482]


def test_bands_that_are_merely_numbered_say_nothing():
    assert centres("s2", 4, names=[f"Band {n}" for n in (1, 2, 3, 4)]) == [BLUE, GREEN, RED, NIR]
    assert centres("s2", 4, names=["B1", "B2", "B3", "B4"]) == [442.7, BLUE, GREEN, RED]
    assert centres("planetscope", 4, names=["B1", "B2", "B3", "B4"]) == [490, 565, 665, 865]


def test_wavelengths_pick_the_bands():
    assert centres("s2", 3, wavelengths=(865, 842, 490)) == [NARROW_NIR, NIR, BLUE]


def test_listed_bands_come_first():
    assert centres("Sentinel-2: B8, 4, green", 3, names=("B2", "B3", "B4")) == [NIR, RED, GREEN]


def test_three_unnamed_bands_of_a_satellite_are_doubtful():
    assert centres("rgb", 3) == [650, 550, 450]
    with pytest.warns(FusionWarning, match="red, green and blue"):
        assert centres("s2", 3) == [RED, GREEN, BLUE]


@pytest.mark.parametrize(
    ("name", "count", "known"),
    [
        ("s2", 5, {}),
        ("s2:B2,B3", 4, {}),
        ("s2:B2,B99", 2, {}),
        ("s2", 4, {"names": ("B3", "B4", "B8", "SCL")}),
        ("s2", 2, {"wavelengths": (490, 1200)}),
    ],
)
def test_unsettled_bands_explain_the_explicit_form(name, count, known):
    with pytest.raises(InputError, match="sentinel2:B2,B3,B4,B8"):
        centres(name, count, **known)
