"""The projection, Okada's formulas and fault tables."""

import gzip

import numpy as np
import pytest
from mlmc_dask_models.tsunami.data import DataError, Projection, read_displacement
from mlmc_dask_models.tsunami.data.displacement import tabulate
from mlmc_dask_models.tsunami.data.faults import MAX_PATCHES, read_faults, write_faults
from mlmc_dask_models.tsunami.data.fit_source import fit_patches
from mlmc_dask_models.tsunami.data.okada import Patch, uplift
from mlmc_dask_models.tsunami.data.text import MAX_TEXT_BYTES

CENTRE = Projection(142.0, 38.0)
HEADER = "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m"
ROW = "142,38,5.5,198,10,-90,1200,70,4.125"
TABLE = f"{HEADER}\n{ROW}\n"
PATCH = Patch(0, 0, 5500, 198, 10, -90, 1200e3, 70e3, 4.125)


def test_projection_reproduces_the_papers_first_probe():
    x, y = Projection(142.372, 38.297).to_metres(148.66499, 38.69333)
    assert (x, y) == pytest.approx((545735.266, 62716.474), abs=0.01)


def test_projection_inverts_across_the_date_line_and_at_its_centre():
    projection = Projection(179.0, -20.0)
    lon, lat = projection.to_degrees(*projection.to_metres([179, -170, 150], [-20, -45, 10]))
    assert lon == pytest.approx([179, 190, 150])
    assert lat == pytest.approx([-20, -45, 10])


def okada_frame(dip, rake, length=3.0, width=2.0, slip=1.0):
    """A patch with the start of its bottom edge at (0, 0) and depth 4, as in Okada's Table 2."""
    sin, cos = np.sin(np.radians(dip)), np.cos(np.radians(dip))
    return Patch(length / 2, width * cos, 4 - width * sin, 90, dip, rake, length, width, slip)


@pytest.mark.parametrize(
    ("patch", "point", "published"),  # u_z and its derivatives along x and y
    [
        (okada_frame(70, 0, 1e-4, 1e-4, 1e8), (2, 3), (-7.420e-4, None, None)),
        (okada_frame(70, 90, 1e-4, 1e-4, 1e8), (2, 3), (-2.532e-3, None, None)),
        (okada_frame(70, 0), (2, 3), (-2.747e-3, -5.175e-3, 2.945e-4)),
        (okada_frame(70, 90), (2, 3), (-3.564e-2, 4.088e-3, 2.626e-3)),
        (okada_frame(90, 0), (0, 0), (0, 0, 2.289e-2)),
        (okada_frame(90, 90), (0, 0), (0, 0, -7.166e-2)),
    ],
)
def test_uplift_matches_okadas_table_to_its_four_digits(patch, point, published):
    (x, y), h = point, 1e-4
    ours = (
        uplift(patch, x, y),
        (uplift(patch, x + h, y) - uplift(patch, x - h, y)) / (2 * h),
        (uplift(patch, x, y + h) - uplift(patch, x, y - h)) / (2 * h),
    )
    for value, expected in zip(ours, published, strict=True):
        if expected is not None:
            assert value == pytest.approx(expected, rel=5e-4, abs=1e-10)


@pytest.mark.parametrize("dip", [15, 60, 90])
def test_a_surface_rupture_steps_by_the_vertical_slip_and_is_finite_on_its_trace(dip):
    patch = Patch(0, 0, 0, 0, dip, 90, 40e3, 20e3, 2.0)
    step = uplift(patch, 20, 0) - uplift(patch, -20, 0)  # it dips east, so the east rises
    assert step == pytest.approx(2 * np.sin(np.radians(dip)), rel=0.01)
    assert np.abs(uplift(patch, 0, [-30e3, -20e3, 0, 20e3, 30e3])).max() < 2


def test_tabulated_patches_follow_the_formulas_and_fade_out():
    patch = Patch(30e3, -20e3, 8e3, 198, 12, 90, 200e3, 80e3, 10)
    displacement = tabulate([patch])
    x, y = np.random.default_rng(0).uniform(-400e3, 400e3, (2, 5000))
    exact = uplift(patch, x, y)
    assert np.abs(displacement(x, y) - exact).max() < 0.02 * exact.max()
    assert displacement(displacement.box.x_max - 1, y) == pytest.approx(0, abs=1e-6)


def test_the_fit_recovers_a_known_patch():
    patch = Patch(30e3, -20e3, 12e3, 200, 15, 95, 120e3, 60e3, 10)
    start = Patch(20e3, 0, 8e3, 190, 10, 90, 100e3, 70e3, 5)
    assert fit_patches(tabulate([patch]), [start])[0] == pytest.approx(patch, rel=0.03)


def read(tmp_path, content):
    path = tmp_path / "faults.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_faults(path, CENTRE)


SAME_TABLE = {
    "plain": TABLE,
    "windows": TABLE.replace("\n", "\r\n").encode("utf-8-sig"),
    "utf-16": TABLE.replace(",", "\t").encode("utf-16"),
    "code page": f"Séisme de Tôhoku\n\n{TABLE},,,\n".encode("cp1252"),
    "gzip": gzip.compress(TABLE.encode()),
    "decimal commas": TABLE.replace(",", ";").replace(".", ",").replace("1200", "1.200"),
    "aligned": "# " + TABLE.replace(",", "   ").replace("-", "−"),
    "thousands": TABLE.replace("1200", '"1,200"'),
    "units in cells": TABLE.replace("5.5", "5.5 km").replace("198", "198°"),
    "label": f'name,{HEADER},slip rate\n"two\nlines",{ROW},3\n',
    "unit row": "lon,lat,top depth,strike,dip,rake,length,width,slip\n"
    f"deg,deg,km,-,-,-,km,km,m\n{ROW}",
    "other units": "Slip [cm],Latitude,Longitude,Depth of top (m),Strike,Dip (rad),Rake,"
    f"Length (km),Width (m)\n412.5,38,-218,5500,198,{np.radians(10)},-90,1200,7e4",
}


@pytest.mark.parametrize("form", SAME_TABLE)
def test_a_table_reads_the_same_however_it_was_saved(tmp_path, form):
    (patch,) = read(tmp_path, SAME_TABLE[form])
    assert patch == pytest.approx(PATCH, abs=1e-6)


def test_a_centre_is_moved_to_the_top_edge(tmp_path):
    (patch,) = read(tmp_path, f"{HEADER.replace('top', 'centroid')}\n142,38,20,0,30,90,50,40,1")
    assert patch[:3] == pytest.approx((-20e3 * np.cos(np.pi / 6), 0, 10e3), abs=1e-3)


def test_strike_is_from_true_north_and_tables_round_trip(tmp_path):
    (patch,) = read(tmp_path, f"{HEADER}\n150,40,5,0,30,90,50,40,1")
    x, y = CENTRE.to_metres(150, 40.01)
    assert patch.strike == pytest.approx(np.degrees(np.arctan2(x - patch.x, y - patch.y)), abs=0.01)
    write_faults(tmp_path / "again.csv", [patch], CENTRE, "a comment")
    assert read_faults(tmp_path / "again.csv", CENTRE)[0] == pytest.approx(patch)


BAD_TABLES = {
    "'length' needs its unit": TABLE.replace("length_km", "length"),
    "moves the source by up to 70 km.*fault_point.*SIFT": TABLE.replace("top_", ""),
    "sticks 4.1 km out": TABLE.replace("top", "centre").replace("5.5", "2"),
    "no column for rake": TABLE.replace("rake", "other"),
    "line 2, column 'dip': 'ten' is not a number": TABLE.replace(",10,", ",ten,"),
    "line 2, column 'width_km': 70000 is outside": TABLE.replace("70", "70000"),
    "could be 4.125 or 4125": TABLE.replace(",", ";").replace("5.5", "5").replace(".", ","),
    "10 values under 9": TABLE.replace("5.5", "5,5"),
    "both 'slip_m' and 'slip_cm'": f"{HEADER},slip_cm\n{ROW},1",
    "line 3, column 'lon': '#VALUE!' is not": TABLE + ROW.replace("142", "#VALUE!"),
    "never closed": f'{HEADER}\n"{ROW}\n{ROW}',
    "no patches": HEADER,
    "no line of column names": ROW,
    "is empty": "",
    "spreadsheet workbook": "PK\x03\x04",
    "web page": "<!DOCTYPE html><title>404</title>",
    f"limit of {MAX_PATCHES} patches": TABLE + f"{ROW}\n" * MAX_PATCHES,
}


@pytest.mark.parametrize("cause", BAD_TABLES)
def test_a_bad_table_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, BAD_TABLES[cause])


def test_oversized_text_is_refused(tmp_path):
    with pytest.raises(DataError, match="limit of 32 MB"):
        read(tmp_path, gzip.compress(b" " * (MAX_TEXT_BYTES + 1), 1))


def test_a_source_far_from_the_epicentre_is_refused(tmp_path):
    (tmp_path / "faults.csv").write_text(TABLE)
    with pytest.raises(DataError, match="km from the epicentre"):
        read_displacement(tmp_path / "faults.csv", Projection(-142, 38))
