"""Relief and displacement grids in NetCDF."""

import tracemalloc

import numpy as np
import pytest
import xarray as xr
from mlmc_dask_models.tsunami.data import Box, DataError, Projection, read_displacement, relief
from mlmc_dask_models.tsunami.data.crop_relief import main as crop
from mlmc_dask_models.tsunami.data.relief import read_relief

DOMAIN = Box(-800e3, 900e3, -700e3, 600e3)
TONGA = Projection(-175.0, -20.0)
X, Y = np.random.default_rng(0).uniform(DOMAIN[::2], DOMAIN[1::2], (500, 2)).T


def floor(lon, lat):
    return -4000 + 2000 * np.sin(np.radians(2 * lon + 30)) + 20 * lat


def world(west=-180.0, step=1.0, offset=0.0):
    lon = np.arange(west + offset, west + 360 + 1e-9, step)
    lat = np.arange(-90 + offset, 90 + 1e-9, step)
    values = floor(lon, lat[:, None]).astype("float32")
    return xr.Dataset({"elevation": (("lat", "lon"), values)}, {"lon": lon, "lat": lat})


def save(tmp_path, dataset, engine="scipy", **options):
    if engine == "netcdf4":
        pytest.importorskip("netCDF4")
    dataset.to_netcdf(tmp_path / "grid.nc", engine=engine, **options)
    return tmp_path / "grid.nc"


def assert_is_the_floor(path, projection=TONGA, error=0.35):
    # Bilinear interpolation of the sine on a 1° grid errs by at most 0.31 m.
    heights = read_relief(path, projection, DOMAIN)(X, Y)
    assert heights == pytest.approx(floor(*projection.to_degrees(X, Y)), abs=error)


def with_attributes(dataset, factor, **attributes):
    return dataset.assign(elevation=(dataset.elevation * factor).assign_attrs(attributes))


BACKWARDS = slice(None, None, -1)
LAYOUTS = {
    "gebco": lambda: world(offset=0.5).assign(crs=0, tid=lambda d: d.elevation * 0),
    "etopo": lambda: world().rename(lon="x", lat="y", elevation="z"),
    "0 to 360": lambda: world(0).rename(lon="longitude", lat="latitude", elevation="altitude"),
    "transposed": lambda: world().transpose(),
    "descending": lambda: world().isel(lat=BACKWARDS, lon=BACKWARDS),
    "one layer": lambda: world().expand_dims("time"),
    "depth in km": lambda: with_attributes(world(), -1e-3, positive="down", units="km"),
    "axes apart from dimensions": lambda: world().swap_dims(lon="i", lat="j").reset_coords(),
}


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
@pytest.mark.parametrize("layout", LAYOUTS)
def test_relief_in_any_layout_across_either_seam(tmp_path, layout, engine):
    path = save(tmp_path, LAYOUTS[layout](), engine)
    assert_is_the_floor(path, TONGA)
    assert_is_the_floor(path, Projection(2.0, 40.0))


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_a_global_grid_is_not_loaded_whole(tmp_path, engine):
    path = save(tmp_path, world(step=0.2).transpose(), engine)
    read_relief(path, TONGA, DOMAIN)  # so that imports are not counted
    tracemalloc.start()
    read_relief(path, TONGA, DOMAIN)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < path.stat().st_size / 4


def test_a_fine_grid_is_thinned(tmp_path, monkeypatch):
    monkeypatch.setattr(relief, "MAX_NODES", 25)
    path = save(tmp_path, world(step=0.25))
    assert max(read_relief(path, TONGA, DOMAIN).grid.values.shape) <= 25
    assert_is_the_floor(path)


@pytest.mark.parametrize(("value", "fill"), [(np.nan, -9999.0), (-32768, None), (9.97e36, None)])
def test_a_missing_node_takes_a_neighbours_value(tmp_path, value, fill):
    dataset = world()
    dataset.elevation.loc[-20, -175] = value
    path = save(tmp_path, dataset, encoding={"elevation": {"_FillValue": fill}})
    assert read_relief(path, TONGA, DOMAIN)(0, 0) == pytest.approx(floor(-175, -20), abs=70)


BAD_RELIEF = {
    "covers longitudes -178 to 0": lambda: world().sel(lon=slice(-178, 0)),
    "covers longitudes -179 to 170": lambda: world().sel(lon=slice(-179, 170)),
    "latitudes 0 to 90": lambda: world().sel(lat=slice(0, 90)),
    "no value for": lambda: world().where(lambda d: d.lat < -20),
    "no sea": lambda: -world(),
    "sign of": lambda: world().rename(elevation="depth"),
    "in 'fathoms'": lambda: with_attributes(world(), 1, units="fathoms"),
    "axes named lon and lat": lambda: world().rename(lon="a"),
    "needs one field": lambda: world().rename(elevation="a").assign(b=lambda d: d.a),
    "2 layers along time": lambda: world().expand_dims(time=2),
    "in degrees": lambda: world().assign_coords(lat=lambda d: d.lat * 1e5),
}


@pytest.mark.parametrize("cause", BAD_RELIEF)
def test_unusable_relief_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        read_relief(save(tmp_path, BAD_RELIEF[cause]()), TONGA, DOMAIN)


@pytest.mark.parametrize("engine", ["scipy", "netcdf4"])
def test_a_download_cut_short_is_refused(tmp_path, engine):
    path = save(tmp_path, world(), engine)
    path.write_bytes(path.read_bytes()[:100_000])
    with pytest.raises(DataError, match="cut short"):
        read_relief(path, TONGA, DOMAIN)


def test_what_is_no_grid_is_named(tmp_path):
    (tmp_path / "relief.asc").write_text("see the web site")
    for name, cause in ("relief.asc", "not a grid"), ("absent", "no such file"), ("", "folder"):
        with pytest.raises(DataError, match=cause):
            read_relief(tmp_path / name, TONGA, DOMAIN)


def test_the_crop_command_keeps_values_across_the_date_line(tmp_path):
    source, target = save(tmp_path, world()), tmp_path / "crop.nc"
    crop([str(source), str(target), *["--region", "170", "-160", "-30", "-10", "--every", "2"]])
    with xr.open_dataset(target, engine="scipy") as cropped:
        assert cropped.lon.values.tolist() == list(range(170, 201, 2))
        assert np.abs(cropped.elevation - floor(cropped.lon, cropped.lat)).max() <= 0.5


def hump(x, y):
    return 5 * np.exp(-(((x - 40e3) / 80e3) ** 2) - ((y + 20e3) / 120e3) ** 2)


def hump_in_metres(unit=1.0, **attributes):
    x, y = np.arange(-400e3, 400e3, 4e3), np.arange(500e3, -500e3, -4e3)
    coordinates = {"x": ("x", x / unit, attributes), "y": ("y", y / unit, attributes)}
    return xr.Dataset({"z": (("x", "y"), hump(x[:, None], y))}, coordinates)


def hump_in_degrees():
    lon, lat = np.arange(179, 190, 0.04), np.arange(-25, -15, 0.04)
    centimetres = 100 * hump(*TONGA.to_metres(lon, lat[:, None]))
    field = ("lat", "lon"), np.where(centimetres > 0.01, centimetres, np.nan), {"units": "cm"}
    return xr.Dataset({"dz": field}, {"lon": (lon + 180) % 360 - 180, "lat": lat})


@pytest.mark.parametrize(
    "grid", [hump_in_metres, lambda: hump_in_metres(1e3, units="km"), hump_in_degrees]
)
def test_displacement_in_metres_kilometres_or_degrees(tmp_path, grid):
    displacement = read_displacement(save(tmp_path, grid()), TONGA)
    assert displacement(X, Y) == pytest.approx(hump(X, Y), abs=0.01)


BAD_DISPLACEMENT = {
    "degrees or kilometres": lambda: hump_in_metres(1e3),
    "zero everywhere": lambda: hump_in_metres() * 0,
    "not the relief": lambda: hump_in_metres() * 1000,
    "km from the epicentre": lambda: hump_in_metres().assign_coords(y=lambda d: d.y + 4e6),
}


@pytest.mark.parametrize("cause", BAD_DISPLACEMENT)
def test_unusable_displacement_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        read_displacement(save(tmp_path, BAD_DISPLACEMENT[cause]()), TONGA)
