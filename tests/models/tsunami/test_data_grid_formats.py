"""Relief and displacement grids as text and as GeoTIFF."""

import gzip

import numpy as np
import pytest
from mlmc_dask_models.tsunami.data import Box, DataError, Projection, read_displacement, text_grids
from mlmc_dask_models.tsunami.data.crop_relief import main as crop
from mlmc_dask_models.tsunami.data.relief import read_region, read_relief

LON, LAT = np.array([149.0, 149.5, 150, 150.5]), np.array([-0.5, 0, 0.5])
HEIGHTS = -4000.5 + 100 * np.arange(4) + 1000 * np.arange(3)[:, None]  # rows go north
CENTRE = Projection(150.0, 0.0)


def rows(values, between=" "):
    return "".join(between.join(map(str, row)) + "\n" for row in values[::-1])


def nodes(values, line="{x} {y} {z}\n"):
    return "".join(
        line.format(x=x, y=y, z=z)
        for y, row in zip(LAT[::-1], values[::-1], strict=True)
        for x, z in zip(LON, row, strict=True)
    )


ESRI = "ncols 4\nnrows 3\nxllcorner 148.75\nyllcorner -0.75\ncellsize 0.5\nNODATA_value -32767\n"
TOPO = "4 ncols\n3 nrows\n1.49d2 xlower\n-0.5 ylower\n0.5 cellsize\n-9999 nodata_value\n"
SAME_RELIEF = {
    "esri corners": ESRI + rows(HEIGHTS),
    "esri centres": "NCOLS 4\nNROWS 3\nXLLCENTER 149\nYLLCENTER -.5\nDX .5\nDY .5\n"
    + rows(HEIGHTS),
    "esri on one line": ESRI + rows(HEIGHTS).replace("\n", " "),
    "esri with decimal commas": (ESRI + rows(HEIGHTS)).replace(".", ","),
    "esri from a spreadsheet": (ESRI.replace("\n", ",,\n") + rows(HEIGHTS)).replace(" ", ","),
    "esri in utf-16": (ESRI + rows(HEIGHTS)).replace("\n", "\r\n").encode("utf-16"),
    "gzip": gzip.compress((ESRI + rows(HEIGHTS)).encode()),
    "type 3": TOPO + rows(HEIGHTS),
    "type 3 with dx and dy": TOPO.replace("0.5 cell", "0.5 0.5 cell") + rows(HEIGHTS),
    "type 3 without labels": "4\n3\n149\n-0.5\n0.5\n-9999\n" + rows(HEIGHTS),
    "type 2": TOPO + rows(HEIGHTS, "\n"),
    "type 2 without labels": "4\n3\n149\n-0.5\n0.5\n-9999\n" + rows(HEIGHTS, "\n"),
    "type 1": nodes(HEIGHTS),
    "type 1 under a comment": "# lon 149 to 151, lat -1 to 1, by sonar\n" + nodes(HEIGHTS),
    "named columns": "Relief\nlat,lon,elevation (m)\n" + nodes(HEIGHTS, "{y},{x},{z}\n"),
}


def save(tmp_path, content):
    (tmp_path / "grid").write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / "grid"


def region(path):
    return read_region(path, 149, 150.5, -0.5, 0.5)


def assert_is_the_relief(path, heights=HEIGHTS):
    grid = region(path)
    assert (grid.x, grid.y) == (pytest.approx(LON), pytest.approx(LAT))
    np.testing.assert_allclose(grid.values, heights)


@pytest.mark.parametrize("form", SAME_RELIEF)
def test_relief_reads_the_same_in_every_text_format(tmp_path, form):
    assert_is_the_relief(save(tmp_path, SAME_RELIEF[form]))


def test_missing_values_are_not_heights(tmp_path):
    heights = np.where(HEIGHTS == -2900.5, np.nan, HEIGHTS)
    assert_is_the_relief(save(tmp_path, TOPO + rows(heights).replace("nan", "-9999")), heights)
    listed = nodes(heights).replace("149.5 0.0 nan\n", "")
    assert_is_the_relief(save(tmp_path, listed), heights)


def test_depths_are_refused_with_a_conversion_that_works(tmp_path):
    path = save(tmp_path, TOPO + rows(np.round(-HEIGHTS)))
    with pytest.raises(DataError, match=r"no sea.*crop_relief --depths"):
        read_relief(path, CENTRE, Box(-50e3, 50e3, -50e3, 50e3))
    bounds = ["149", "150.5", "-0.5", "0.5"]
    crop([str(path), str(tmp_path / "up.nc"), "--depths", "--region", *bounds])
    assert_is_the_relief(tmp_path / "up.nc", np.round(HEIGHTS))


DTOPO = "4 mx\n3 my\n2 mt\n149 xlower\n-0.5 ylower\n0 t0\n0.5 dx\n0.5 dy\n10 dt\n"
UPLIFT = np.array([[0, 0, 0, 0], [0, 1, 2, 0], [0, 0.5, 0, 0]])
BAD_RELIEF = {
    "8 values, but its header announces 3 rows of 4.*cut short": ESRI + rows(HEIGHTS[1:]),
    "line 8: '-2900.x' is not a number": ESRI + rows(HEIGHTS).replace("2900.5", "2900.x"),
    "header has no cellsize": ESRI.replace("cellsize 0.5\n", "") + rows(HEIGHTS),
    "in degrees": ESRI.replace("-0.75", "4200000") + rows(HEIGHTS),
    "line 2 has 2 values instead of 3": nodes(HEIGHTS).replace("149.5 0.5", "149.5"),
    "middle of a row": nodes(HEIGHTS).rpartition("150.5 -0.5")[0],
    "not the nodes of a rectangular grid": "".join(f"{149 + k} {k} -9\n" for k in range(9)),
    "line 1: 'n/a' is not a number": nodes(HEIGHTS).replace("149.0", "n/a", 1),
    "line 2 has 4 values instead of 3": "lon;lat;z\n" + nodes(HEIGHTS, "{x};{y};-4 000\n"),
    "columns lon, lat, z, error. A list": "lon lat z error\n" + nodes(HEIGHTS, "{x} {y} {z} 1\n"),
    "a node twice": nodes(HEIGHTS) + nodes(HEIGHTS + 1),
    "sign of": "lon lat depth\n" + nodes(HEIGHTS),
    "dtopo.*not relief": DTOPO + rows(UPLIFT) * 2,
}


@pytest.mark.parametrize("cause", BAD_RELIEF)
def test_bad_text_relief_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        region(save(tmp_path, BAD_RELIEF[cause]))


def test_an_oversized_text_grid_is_refused(tmp_path):
    with open(tmp_path / "grid", "wb") as file:
        file.truncate(text_grids.MAX_GRID_BYTES + 1)
    with pytest.raises(DataError, match="limit of 500 MB"):
        region(tmp_path / "grid")


SAME_UPLIFT = {
    "dtopo 3": DTOPO + rows(UPLIFT / 3) + rows(UPLIFT),
    "dtopo 2": DTOPO + rows(UPLIFT / 3, "\n") + rows(UPLIFT, "\n"),
    "dtopo 3 without labels": "4\n3\n1\n149\n-.5\n1\n.5\n.5\n0\n" + rows(UPLIFT),
    "dtopo 1": nodes(UPLIFT / 3, "0 {x} {y} {z}\n") + nodes(UPLIFT, "10 {x} {y} {z}\n"),
    "list of nodes": nodes(UPLIFT),
    "esri": ESRI + rows(UPLIFT),
}


@pytest.mark.parametrize("form", SAME_UPLIFT)
def test_the_final_uplift_reads_the_same_in_every_text_format(tmp_path, form):
    displacement = read_displacement(save(tmp_path, SAME_UPLIFT[form]), CENTRE)
    lon, lat = [150, 149.5, 149.5, 149.5, 152], [0, 0, 0.25, -0.25, 0]
    found = displacement(*CENTRE.to_metres(lon, lat))
    assert found == pytest.approx([2, 1, 0.75, 0.5, 0], abs=0.01)


def geotiff(tmp_path, values, west=148.75, north=0.75, size=0.5, crs="EPSG:4326", **options):
    """`values` has bands of rows that go north."""
    rasterio = pytest.importorskip("rasterio")
    path, scale, tags = tmp_path / "grid.tif", options.pop("scale", 1), options.pop("tags", {})
    shape = dict(zip(("count", "height", "width"), values.shape, strict=True))
    options |= {"crs": crs, "transform": rasterio.Affine(size, 0, west, 0, -size, north)}
    with rasterio.open(path, "w", "GTiff", dtype=values.dtype, **shape, **options) as image:
        image.update_tags(**tags)
        image.scales = [scale] * len(values)
        image.write(values[:, ::-1])
    return path


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"compress": "lzw", "bigtiff": "yes"},
        {"crs": None},
        {"tags": {"AREA_OR_POINT": "Point"}},
    ],
)
def test_relief_as_geotiff(tmp_path, options):
    assert_is_the_relief(geotiff(tmp_path, HEIGHTS[None], **options))


def test_a_geotiffs_scale_and_missing_values_apply(tmp_path):
    path = geotiff(tmp_path, (2 * HEIGHTS[None]).astype("int16"), scale=0.5, nodata=-5801)
    assert_is_the_relief(path, np.where(HEIGHTS == -2900.5, np.nan, HEIGHTS))


def test_a_global_geotiff_across_its_seam(tmp_path):
    lon, lat = np.arange(-179.5, 180), np.arange(-89.5, 90)
    path = geotiff(tmp_path, (lon % 360 + 10 * lat[:, None])[None], -180, 90, 1)
    grid = read_region(path, 170, 195, -30, -10, every=2)
    assert grid.x[[0, -1]].tolist() == [169.5, 195.5]
    np.testing.assert_allclose(grid.values, grid.x + 10 * grid.y[:, None])


def test_a_projected_geotiff_is_put_in_its_place(tmp_path):
    radius, middles = 6378137.0, np.arange(-199e3, 200e3, 2e3)  # of the Web Mercator
    lon = 150 + np.degrees(middles / radius)
    lat = np.degrees(np.arctan(np.sinh((middles + 4e6) / radius)))
    values = -4000 + 500 * (lon - 150) + 300 * (lat[:, None] - 34)
    path = geotiff(tmp_path, values[None], radius * np.radians(150) - 2e5, 4.2e6, 2e3, "EPSG:3857")
    grid = read_region(path, 149, 151, 33, 35)
    assert grid([149.2, 150.7], [34.8, 33.1]) == pytest.approx([-4160, -3920], abs=1)


def test_uplift_as_geotiff(tmp_path):
    displacement = read_displacement(geotiff(tmp_path, UPLIFT[None]), CENTRE)
    assert displacement([0, -55.6e3], 0) == pytest.approx([2, 1], abs=0.01)


@pytest.mark.filterwarnings("ignore:.*identity matrix|.*no geotransform")
def test_a_tiff_without_heights_or_place_is_refused(tmp_path):
    with pytest.raises(DataError, match="as a picture has"):
        region(geotiff(tmp_path, np.zeros((3, 3, 4), "uint8")))
    image = pytest.importorskip("PIL.Image").fromarray(HEIGHTS.astype("float32"))
    image.save(tmp_path / "plain.tif")
    with pytest.raises(DataError, match="where on Earth"):
        region(tmp_path / "plain.tif")
    path = geotiff(tmp_path, np.ones((1, 200, 200)), size=0.01)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(DataError, match="cut short"):
        region(path)
