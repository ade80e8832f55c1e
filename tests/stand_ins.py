"""Small products in their providers' layouts, written by rasterio and h5py from reflectance that the test knows.

Images are (rows, cols, bands) with NaN for no data. `cloud` is a boolean map on the image's grid.
"""

import tarfile
import zipfile

import h5py
import numpy as np
import rasterio
from rasterio.warp import transform as project

from files import NORTH, UTM, WEST, grid
from synthetic import block_means

ENMAP = "ENMAP01-____L2A-DT0000000001_20230601T100000Z_001_V010402_20230602T100000Z"
DESIS = "DESIS-HSI-L2A-DT0000000001_001-20230601T100000-V0220"
SENTINEL2 = "S2B_MSIL2A_20230601T100000_N0509_R022_T33UUU_20230601T120000"
LANDSAT = "LC08_L2SP_193023_20230601_20230607_02_T1"
PLANET = "20230601_100000_12_24a1"
S2_EDGES = {
    "B01": (411, 456),
    "B02": (456, 532),
    "B03": (536, 582),
    "B04": (646, 685),
    "B05": (694, 714),
    "B06": (730, 748),
    "B07": (766, 794),
    "B08": (774, 907),
    "B8A": (848, 880),
    "B09": (930, 957),
    "B10": (1339, 1415),
    "B11": (1538, 1679),
    "B12": (2065, 2303),
}
S2_PIXELS = dict(zip(S2_EDGES, [60, 10, 10, 10, 20, 20, 20, 10, 20, 60, 60, 20, 20]))
S2_DEFAULT = [band for band, pixel in S2_PIXELS.items() if pixel < 60]


def stored(image, scale, offset, nodata, dtype):
    return np.where(np.isnan(image), nodata, np.round((image - offset) / scale)).astype(dtype)


def save(path, image, pixel, **options):
    image = np.atleast_3d(image.astype("u1") if image.dtype == bool else image)
    driver = {".jp2": "JP2OpenJPEG", ".bsq": "ENVI", ".bil": "ENVI"}.get(path.suffix.lower(), "GTiff")
    options |= {"JP2OpenJPEG": {"reversible": "YES", "quality": 100}, "ENVI": {"interleave": path.suffix[1:]}}.get(
        driver, {}
    )
    path.parent.mkdir(parents=True, exist_ok=True)
    rows, cols, bands = image.shape
    with (
        rasterio.Env(GDAL_PAM_ENABLED="NO"),
        rasterio.open(path, "w", driver, cols, rows, bands, UTM, grid(pixel), image.dtype, **options) as file,
    ):
        file.write(image.transpose(2, 0, 1))
    return path


def packed(folder, suffix, compression=zipfile.ZIP_DEFLATED):
    """The folder as an archive, in a folder of its own."""
    path = folder.parent / f"{folder.name}{suffix}.packed" / f"{folder.name}{suffix}"
    path.parent.mkdir()
    if suffix.lower() == ".zip":
        with zipfile.ZipFile(path, "w", compression) as archive:
            for file in sorted(folder.rglob("*")):
                archive.write(file, file.relative_to(folder.parent))
    else:
        with tarfile.open(path, "w:gz" if suffix.endswith("gz") else "w") as archive:
            archive.add(folder, folder.name)
    return path


def tags(**fields):
    return "".join(f"<{tag}>{text}</{tag}>" for tag, text in fields.items())


def enmap(parent, image, centres, cloud, suffix=".TIF", name=ENMAP, background=-32768, specific="", widths=None):
    folder = parent / name
    values = stored(image, 1e-4, 0, -32768, "i2")
    values[np.isnan(image).all(2)] = background
    save(folder / f"{name}-SPECTRAL_IMAGE{suffix}", values, 30)
    save(folder / f"{name}-QL_QUALITY_CLOUD.TIF", cloud, 30)
    save(folder / f"{name}-QL_QUALITY_CLASSES.TIF", np.where(np.isnan(image).all(2), 3, 1).astype("u1"), 30)
    bands = "".join(
        f'<bandID number="{n}">{tags(wavelengthCenterOfBand=c, FWHMOfBand=w, GainOfBand=1e-4, OffsetOfBand=0)}</bandID>'
        for n, (c, w) in enumerate(zip(centres, [8] * len(centres) if widths is None else widths), 1)
    )
    means = np.where(np.isnan(image).all((0, 1)), -1000000, 1)
    entries = (f'<bandID number="{n}">{tags(mean=mean)}</bandID>' for n, mean in enumerate(means, 1))
    statistics = tags(bandStatistics="".join(entries))
    specific = tags(mission="EnMAP", backgroundValue=background, bandCharacterisation=bands) + specific
    text = tags(level_X=tags(specific=specific, product=statistics))
    (folder / f"{name}-METADATA.XML").write_text(f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')
    return folder


def desis(parent, image, centres, cloud):
    folder, gains = parent / DESIS, np.linspace(1e-4, 2e-4, len(centres))
    save(folder / f"{DESIS}-SPECTRAL_IMAGE.tif", stored(image, gains, -0.01, -32768, "i2"), 30)
    quality = np.zeros((*cloud.shape, 10), "u1")
    quality[..., [1, 3, 8, 9]], quality[..., 5] = 1, cloud  # land and haze everywhere
    save(folder / f"{DESIS}-QL_QUALITY-2.tif", quality, 30)
    bands = "".join(
        tags(band=tags(wavelengthCenterOfBand=c, wavelengthWidthOfBand=8, gainOfBand=gain, offsetOfBand=-0.01))
        for c, gain in zip(centres, gains)
    )
    text = tags(hsi_doc=tags(product=tags(band=1), specific=tags(bandCharacterisation=bands)))
    (folder / f"{DESIS}-METADATA.xml").write_text(text)
    return folder


def prisma(parent, image, centres, cloud, pan=None, level="L2D", margin=15):
    """Every second band near 950 nm is the SWIR's. It has no cloud mask, so `cloud` marks invalid pixels."""
    folder, centres = parent / "prisma", np.array(centres)
    folder.mkdir()
    swir = (centres > 980) | ((centres > 900) & (np.arange(len(centres)) % 2 == 0))
    with h5py.File(folder / f"PRS_{level}_STD_20230601100000_20230601100004_0001.he5", "w", userblock_size=512) as file:
        fields = file.create_group(f"HDFEOS/SWATHS/PRS_{level}_HCO/Data Fields")
        for side, own, low, high in [("Vnir", ~swir, -0.01, 1.1), ("Swir", swir, 0, 1.3)]:
            cube = stored(image[..., own][..., ::-1], (high - low) / 65535, low, 0, "u2").transpose(0, 2, 1)
            fields[f"{side.upper()}_Cube"] = cube = np.pad(cube, [(0, 0), (2, 0), (0, 0)])
            fields[f"{side.upper()}_PIXEL_L2_ERR_MATRIX"] = np.broadcast_to(cloud[:, None], cube.shape).astype("u1")
            file.attrs[f"List_Cw_{side}"] = listed = np.pad(centres[own][::-1], (2, 0)).astype("f4")
            file.attrs[f"List_Fwhm_{side}"] = 8.0 * (listed > 0)
            file.attrs[f"List_Cw_{side}_Flags"] = (listed > 0).astype("u1")
            file.attrs[f"L2Scale{side}Min"], file.attrs[f"L2Scale{side}Max"] = np.float32([low, high])
        if pan is not None:
            file[f"HDFEOS/SWATHS/PRS_{level}_PCO/Data Fields/Cube"] = stored(pan, 1.2 / 65535, 0, 0, "u2")
            file.attrs.update(L2ScalePanMin=0.0, L2ScalePanMax=1.2)
        file.attrs.update(
            Epsg_Code=np.uint32(32633),
            Product_ULcorner_easting=np.float32(WEST + margin),
            Product_ULcorner_northing=np.float32(NORTH - margin),
            Product_LRcorner_easting=np.float32(WEST + 30 * image.shape[1] - margin),
            Product_LRcorner_northing=np.float32(NORTH - 30 * image.shape[0] + margin),
        )
    return folder


def emit(parent, image, centres, cloud, ground=None):
    """`ground` has each pixel's easting and northing; by default those of the usual 30 m grid."""
    folder = parent / "emit"
    folder.mkdir()
    rows, cols = np.indices(cloud.shape) + 0.5
    x, y = ground or (WEST + 30 * cols, NORTH - 30 * rows)
    lon, lat = np.reshape(project(UTM, "EPSG:4326", x.ravel(), y.ravel()), (2, *cloud.shape))
    with h5py.File(folder / "EMIT_L2A_RFL_001_20230601T100000_2315207_003.nc", "w") as file:
        file["reflectance"] = np.nan_to_num(image, nan=-9999).astype("f4")
        file["location/lon"], file["location/lat"] = lon, lat
        file["sensor_band_parameters/wavelengths"] = np.float32(centres)
        file["sensor_band_parameters/fwhm"] = np.full(len(centres), 8.0)
        file["sensor_band_parameters/good_wavelengths"] = np.uint8(abs(np.array(centres) - 1400) > 50)
    for kind in "RFLUNCERT", "MASK":
        with h5py.File(folder / f"EMIT_L2A_{kind}_001_20230601T100000_2315207_003.nc", "w") as file:
            names = ["Water flag", "Cirrus flag", "Cloud flag", "AOD550", "Aggregate Flag"]
            planes = np.ones((*cloud.shape, 5), "f4")
            planes[..., 1], planes[..., 2] = 0, cloud
            file.create_dataset("mask" if kind == "MASK" else "reflectance_uncertainty", data=planes, compression=1)
            file["sensor_band_parameters/mask_bands"] = names
    return folder


def tanager(parent, image, centres, cloud, kind="GRIDS"):
    folder, (rows, cols) = parent / "tanager", cloud.shape
    folder.mkdir()
    with h5py.File(folder / "20230601_100000_00_4001_ortho_sr_hdf5.h5", "w") as file:
        fields = file.create_group(f"HDFEOS/{kind}/HYP/Data Fields")
        fields.parent.attrs["epsg_code"] = 32633
        values = np.nan_to_num(image, nan=-9999).astype("f4").transpose(2, 0, 1)
        cube = fields.create_dataset("surface_reflectance", data=values, chunks=(3, 4, 5), compression=1)
        good = abs(np.array(centres) - 1400) > 50
        cube.attrs.update(wavelengths=centres, fwhm=[8.0] * len(centres), good_wavelengths=good.astype("u1"))
        fields["surface_reflectance_uncertainty"], fields["beta_cloud_mask"] = values / 9, cloud.astype("u1")
        file["HDFEOS INFORMATION/StructMetadata.0"] = np.bytes_(
            f'GROUP=GRID_1\n\tGridName="HYP"\n\tUpperLeftPointMtrs=({WEST:f},{NORTH:f})\n'
            f"\tLowerRightMtrs=({WEST + 30 * cols:f},{NORTH - 30 * rows:f})\n"
        )
    return folder


def neon(parent, image, centres, cloud):
    folder = parent / "neon"
    folder.mkdir()
    with h5py.File(folder / "NEON_D17_SJER_DP3_reflectance.h5", "w") as file:
        group = file.create_group("SJER/Reflectance")
        group.attrs["Band_Window_1_Nanometers"] = [1350, 1450]
        cube = group.create_dataset("Reflectance_Data", data=stored(image, 1e-4, 0, -9999, "i2"), compression=1)
        cube.attrs.update(Scale_Factor=[10000.0], Data_Ignore_Value=-9999.0, Interleave="BSQ")
        group["Metadata/Spectral_Data/Wavelength"] = centres
        group["Metadata/Spectral_Data/FWHM"] = [8.0] * len(centres)
        group["Metadata/Coordinate_System/EPSG Code"] = b"32633"
        group["Metadata/Coordinate_System/Map_Info"] = [f"UTM, 1.0, 1.0, {WEST}, {NORTH}, 30, 30, 33, North, WGS-84, 0"]
        group["Metadata/Ancillary_Imagery/Haze_Cloud_Water_Map"] = np.where(cloud, 15, 5).astype("u1")
    return folder


def aviris(parent, image, centres, cloud, classic=False):
    """It has no mask, so `cloud` becomes its undeclared fill."""
    folder, gains = parent / "aviris", np.where(np.arange(len(centres)) < 5, 3000, 6000)
    folder.mkdir()
    name = "f230601t01p00r08rdn_c_sc01_ort_img" if classic else "ang20230601t100000_corr_v1e_img"
    values = stored(image, 1 / gains, 0, -9999, ">i2") if classic else np.nan_to_num(image, nan=-9999).astype("<f4")
    values[cloud | np.isnan(image).all(2)] = -50 if classic else -0.005
    values.tofile(folder / name)
    header = (
        f"ENVI\nsamples = {image.shape[1]}\nlines = {len(image)}\nbands = {len(centres)}\ninterleave = bip\n"
        f"data type = {2 if classic else 4}\nbyte order = {int(classic)}\n"
        f"map info = {{UTM, 1, 1, {WEST}, {NORTH}, 30, 30, 33, North, WGS-84, units=Meters, rotation=0}}\n"
    )
    spectral = f"wavelength = {{{', '.join(map(str, centres))}}}\nfwhm = {{{', '.join(['8'] * len(centres))}}}\n"
    (folder / f"{name}.hdr").write_text(header + spectral)
    (folder / f"{name[:16]}_obs_ort.hdr").write_text(header)
    values.tofile(folder / f"{name[:16]}_obs_ort")
    if classic:
        (folder / "f230601t01p00r08rdn_c.gain").write_text("".join(f" {g}.0  {n}\n" for n, g in enumerate(gains, 1)))
    return folder


def aviris_classic(parent, image, centres, cloud):
    return aviris(parent, image, centres, cloud, classic=True)


def sentinel2(parent, image, cloud, level="L2A", offset=-1000):
    """`image` has all 13 bands at 10 m. Each is stored as the means of its own pixels."""
    folder = parent / f"{SENTINEL2.replace('L2A', level)}.SAFE"
    granule, listed = folder / f"GRANULE/{level}_T33UUU_A000001_20230601T100000", []

    def add(band, values, pixel):
        name = f"T33UUU_20230601T100000_{band}"
        stem = granule / "IMG_DATA" / (f"R{pixel}m/{name}_{pixel}m" if level == "L2A" else name)
        listed.append(save(stem.with_suffix(".jp2"), values, pixel).relative_to(folder).with_suffix(""))

    for index, (band, native) in enumerate(S2_PIXELS.items()):
        for pixel in [native] if level == "L1C" else {"B02": [10, 20], "B10": []}.get(band, [native]):
            add(band, stored(block_means(image[..., [index]], pixel // 10), 1e-4, offset / 1e4, 0, "u2"), pixel)
    if level == "L2A":
        add("SCL", np.where(cloud[::2, ::2], 9, 4).astype("u1"), 20)
    elif offset:
        clouds = cloud[::6, ::6]
        save(granule / "QI_DATA/MSK_CLASSI_B00.jp2", np.dstack([clouds, 0 * clouds, ~clouds]).astype("u1"), 60)
    else:
        rows, cols = np.nonzero(cloud)
        x, y = WEST + 10 * np.array([cols.min(), cols.max() + 1]), NORTH - 10 * np.array([rows.min(), rows.max() + 1])
        ring = " ".join(f"{x[i]} {y[j]}" for i, j in [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)])
        (granule / "QI_DATA").mkdir()
        (granule / "QI_DATA/MSK_CLOUDS_B00.gml").write_text(
            f'<eop:Mask xmlns:eop="e" xmlns:gml="g"><gml:Polygon><gml:posList srsDimension="2">{ring}</gml:posList>'
            "</gml:Polygon></eop:Mask>"
        )

    prefix, tag = ("BOA_", "BOA_ADD_OFFSET") if level == "L2A" else ("", "RADIO_ADD_OFFSET")
    text = tags(PROCESSING_BASELINE="05.09" if offset else "02.06", AOT_QUANTIFICATION_VALUE=1000)
    text += "".join(tags(IMAGE_FILE=path) for path in listed) + tags(**{f"{prefix}QUANTIFICATION_VALUE": 10000})
    for n, (low, high) in enumerate(S2_EDGES.values()):
        text += f'\n<{tag} band_id="{n}">{offset}</{tag}>' if offset else ""
        wavelength = tags(Wavelength=tags(MIN=low, MAX=high, CENTRAL=(low + high) / 2))
        text += f'\n<Spectral_Information bandId="{n}">{wavelength}</Spectral_Information>'
    (folder / f"MTD_MSI{level}.xml").write_text(f'<n1:User_Product xmlns:n1="psd">{text}</n1:User_Product>\n')
    return folder


def landsat(parent, image, cloud, name=LANDSAT):
    """Bands 1 to 7. At Level 1 the sun stands 30° high."""
    folder, level2 = parent / name, "_L2" in name
    for band in range(7):
        values = stored(image[..., band], *((2.75e-5, -0.2) if level2 else (4e-5, -0.2)), 0, "u2")
        save(folder / f"{name}_{'SR_' * level2}B{band + 1}.TIF", values, 10, nodata=0, compress="deflate")
    save(folder / f"{name}_{'ST_' * level2}B10.TIF", values, 10)
    save(folder / f"{name}_QA_PIXEL.TIF", np.where(cloud, 22280, 21824).astype("u2"), 10)

    def group(title, scale, offset):
        lines = (
            f"    REFLECTANCE_MULT_BAND_{n} = {scale}\n    REFLECTANCE_ADD_BAND_{n} = {offset}\n" for n in range(10)
        )
        return f"  GROUP = {title}\n{''.join(lines)}  END_GROUP = {title}\n"

    (folder / f"{name}_MTL.txt").write_text(
        "GROUP = LANDSAT_METADATA_FILE\n"
        "  GROUP = IMAGE_ATTRIBUTES\n    SUN_ELEVATION = 30.0\n  END_GROUP = IMAGE_ATTRIBUTES\n"
        + group("LEVEL2_SURFACE_REFLECTANCE_PARAMETERS", 2.75e-5, -0.2) * level2
        + group("LEVEL1_RADIOMETRIC_RESCALING", "2.0000E-05", -0.1)
        + "END_GROUP = LANDSAT_METADATA_FILE\nEND\n"
    )
    return folder


def hls(parent, image, cloud, kind="L30"):
    folder, name = parent / "hls", f"HLS.{kind}.T33UUU.2023152T100000.v2.0"
    for index, band in enumerate(S2_DEFAULT if kind == "S30" else [f"B0{n}" for n in range(1, 8)]):
        save(folder / f"{name}.{band}.tif", stored(image[..., index], 1e-4, 0, -9999, "i2"), 10)
    for other in "B09", "B10", "SZA":
        save(folder / f"{name}.{other}.tif", np.ones(cloud.shape, "i2"), 10)
    save(folder / f"{name}.Fmask.tif", np.where(cloud, 0b01000010, 0b01100000).astype("u1"), 10)
    return folder


def planetscope(parent, image, cloud, variant="_SR", level="3B", instrument="PSB.SD"):
    folder, count = parent / "planet", image.shape[2]
    eight, coefficients = "_8b" * (count == 8), np.linspace(2e-5, 4e-5, count)
    values = stored(image, 1e-4 if variant else coefficients, 0, 0, "u2")
    save(folder / "PSScene" / f"{PLANET}_{level}_AnalyticMS{variant}{eight}_clip.tif", values, 10, nodata=0)
    layers = np.zeros((*cloud.shape, 8), "u1")
    layers[..., 0], layers[..., 5], layers[..., 6] = ~cloud, cloud, 90
    save(folder / "PSScene" / f"{PLANET}_{level}_udm2_clip.tif", layers, 10)
    bands = "".join(
        tags(bandSpecificMetadata=tags(bandNumber=n, radiometricScaleFactor=0.01, reflectanceCoefficient=coefficient))
        for n, coefficient in enumerate(coefficients, 1)
    )
    text = tags(EarthObservation=tags(Platform=tags(shortName="x"), Instrument=tags(shortName=instrument)) + bands)
    (folder / "PSScene" / f"{PLANET}_{level}_AnalyticMS{eight}_metadata_clip.xml").write_text(text)
    return folder
