"""Fault models as their makers publish them."""

from unittest import mock

import numpy as np
import pytest
from mlmc_dask_models.tsunami import setup, tohoku
from mlmc_dask_models.tsunami.data import DataError, Projection, displacement
from mlmc_dask_models.tsunami.data.okada import Patch

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

EQUATOR = Projection(150.0, 0.0)
KM = 1 / 111.19508  # in degrees
# Two subfaults of 20 by 10 km that dip 30° to the east, with centres 10 km deep under 150° E.
TWO = [Patch(-4330.13, y, 7500, 0, 30, 90, 20e3, 10e3, s) for y, s in ((-1e4, 1.5), (1e4, 0.8))]


def read(tmp_path, text, fault_point=None, projection=EQUATOR):
    """The patches that `read_displacement` finds, without the wait for their uplift."""
    (tmp_path / "model").write_text(text)
    with mock.patch.object(displacement, "tabulate", return_value=tohoku().displacement) as spy:
        displacement.read_displacement(tmp_path / "model", projection, fault_point)
    return np.array(spy.call_args.args[0])


def assert_same(found, expected):
    expected = np.array(expected)
    assert found[:, :3] == pytest.approx(expected[:, :3], abs=2)
    assert found[:, 3:] == pytest.approx(expected[:, 3:], abs=1e-3)


def place(along, down, lon=150.0):
    """Longitude, latitude and depth of a point that is so many km from the fault's centre."""
    east = (lon + down * np.cos(np.pi / 6) * KM + 180) % 360 - 180
    return f"{east:.6f}", f"{along * KM:.6f}", f"{10 + down / 2:.4f}"


def param(along=0.0, down=0.0, lon=150.0):
    """Its rows give the point that is `along` and `down` km from each subfault's centre."""
    corners = [(-18, -4), (18, -4), (18, 4), (-18, 4), (-18, -4)]
    rows = [(*place(y + along, down, lon), slip) for y, slip in ((-10, 150), (10, 80))]
    return (
        " #Total number of fault_segments=     1\n"
        "#Fault_segment =   1 nx(Along-strike)=   2 Dx = 20.00km ny(downdip)=   1 Dy= 10.00km\n"
        "#Boundary of Fault_segment     1. EQ in cell ( 1, 1). Lon: 150.0   Lat: 0.0\n"
        "#Lon.  Lat.  Depth\n"
        + "".join("  ".join(place(*corner, lon)) + "\n" for corner in corners)
        + "#Lat. Lon. depth slip rake strike dip t_rup t_ris t_fal mo\n"
        + "".join(f" {y} {x} {z} {slip} 90.0 0.0 30.0 0 2 2 0.9E+26\n" for x, y, z, slip in rows)
    )


def fsp(down=0.0, point="center", sizes="Dx = 20 km  Dz = 10 km", segments=False):
    text = (
        "% Loc  : LAT = 0.0  LON = 150.0  DEP = 10.0\n"
        "% Size : LEN = 40 km  WID = 10 km  Mw = 6.7  Mo = 1.4e+019 Nm\n"
        f"% Mech : STRK = {50 * segments}  DIP = {30 + segments}  RAKE = 90  Htop = 7.50 km\n"
        f"% Invs : Nx = 2  Nz = 1\n% Invs : {sizes}\n% Invs : Ntw = 1  Nsg = {1 + segments}\n"
        "% Invs : LEN = 3.6 s  SHF = 1.8 s\n% DEPTH P-VEL S-VEL\n%  0.00 1.50 0.01\n"
        "% X,Y,Z coordinates in km; SLIP in m\n"
    )
    text += f"% Coordinates are given for {point} of each subfault or segment\n" * bool(point)
    for number, (along, slip) in enumerate([(-10, 1.5), (10, 0.8)], 1):
        if segments:
            text += f"% SEGMENT # {number}: STRIKE = 0 deg DIP = 30 deg\n"
            text += "% LEN = 20 km WID = 10 km\n% Z2top = 7.5 km\n% Nsbfs = 1 subfaults\n"
        if segments or number == 1:
            text += "% LAT LON X==EW Y==NS Z SLIP\n% ----\n"
        x, y, z = place(along, down)
        text += f"{y} {x} 0.0 0.0 {z} {slip}\n"
    return text


SAME_MODEL = {
    "param of centres": param(),
    "param of the second point source": param(-4, -2),
    "param of the first point source": param(-8, -4),
    "ucsb": param()
    .replace("slip rake", "slip(cm) rake")
    .replace("t_rup", "rupture_initial_time(s)")
    .replace("0km", "0 km"),
    "param with decimal commas": param().replace(".", ","),
    "table under a date": "2011 03 11\nlon lat centre_depth_km length_km width_km strike dip rake "
    f"slip_m\n150 {-10 * KM} 10 20 10 0 30 90 1.5\n150 {10 * KM} 10 20 10 0 30 90 0.8",
    "fsp of centres": fsp(),
    "fsp of top edges": fsp(-5, "top-center"),
    "fsp that shows centres by its depths": fsp(0, None),
    "fsp that shows top edges by its depths": fsp(-5, None),
    "fsp in segments": fsp(segments=True),
    "fsp whose segments have their own sizes": fsp(sizes="Dx = 28 km Dz = 16 km", segments=True),
}


@pytest.mark.parametrize("form", SAME_MODEL)
def test_a_model_gives_the_same_patches_in_every_format(tmp_path, form):
    assert_same(read(tmp_path, SAME_MODEL[form]), TWO)


def test_a_model_may_cross_the_date_line(tmp_path):
    assert_same(read(tmp_path, param(-8, -4, lon=180), projection=Projection(180, 0)), TWO)


def without_last_line(text):
    return text[: text.rindex("\n", 0, -1) + 1]


BAD_MODELS = {
    "1 subfaults in segment 1, but its header announces 2": without_last_line(param()),
    "1 subfaults in segment 1.*cut short": without_last_line(fsp()),
    "1 segments, but its header announces 2": param().replace("=     1", "= 2"),
    "1 segments.*cut short": fsp(segments=True).partition("% SEGMENT # 2")[0],
    "line 12 has 6 values instead of 11": param()[:-20],
    "line 12, column slip: 'x' is not a number": param().replace(" 80 ", " x "),
    "lie 40 km from the middle of their segment's outline": param(40),
    "does not give the length": fsp(sizes="Dz = 10 km"),
    "gives no rake": fsp().replace("RAKE = 90", ""),
    "header's dip: 999.0 is outside": fsp().replace("DIP = 30", "DIP = 999"),
    "does not say which point.*fault_point": fsp(-2.5, None),
}


@pytest.mark.parametrize("cause", BAD_MODELS)
def test_a_bad_model_is_refused_with_its_cause(tmp_path, cause):
    with pytest.raises(DataError, match=cause):
        read(tmp_path, BAD_MODELS[cause])


GEOCLAW = "Longitude, Latitude, Depth(km), Length(km), Width(km), Strike, Dip, Rake, Slip(m)\n"
POINTS = {  # km along the strike and down the dip of the position, and down the dip of the depth
    "top": (0, -5, -5),
    "top center": (0, -5, -5),
    "centroid": (0, 0, 0),
    "bottom center": (0, 5, 5),
    "noaa sift": (0, 5, -5),
    "top upstrike corner": (10, -5, -5),
}


def geoclaw_row(point, per_km=1):
    along, down, depth_down = POINTS[point]
    x, y, _ = place(along - 10, down)
    return f"{x}, {y}, {(10 + depth_down / 2) * per_km}, {20 * per_km}, {10 * per_km}, 0,30,90,1.5"


@pytest.mark.parametrize("point", POINTS)
def test_geoclaws_tables_in_each_of_its_conventions(tmp_path, point):
    assert_same(read(tmp_path, GEOCLAW + geoclaw_row(point), point), TWO[:1])
    own = (
        f"Subfaults file with coordinate_specification:  {point}, \nUnits: {{'slip': 'm'}}, \n"
        f"longitude,latitude,depth,length,width,strike,dip,rake,slip,\n{geoclaw_row(point, 1000)},"
    )
    assert_same(read(tmp_path, own), TWO[:1])


def test_a_header_may_name_one_point_for_the_position_and_another_for_the_depth(tmp_path):
    header = GEOCLAW.replace("Longitude", "bottom_lon").replace("Depth", "top depth ")
    assert_same(read(tmp_path, header + geoclaw_row("noaa sift")), TWO[:1])


def test_a_table_that_names_no_point_is_refused_without_advice_to_rename(tmp_path):
    with pytest.raises(DataError, match=r"fault_point.*SIFT") as refusal:
        read(tmp_path, GEOCLAW + geoclaw_row("top"))
    assert "_depth" not in str(refusal.value)


def test_fault_point_must_be_known_and_agree_with_the_file(tmp_path):
    with pytest.raises(DataError, match="fault_point is 'side'"):
        read(tmp_path, GEOCLAW + geoclaw_row("top"), "side")
    for text in param(), fsp(), GEOCLAW.replace("Depth", "CentreDepth") + geoclaw_row("centroid"):
        with pytest.raises(DataError, match="Leave out fault_point"):
            read(tmp_path, text, "top")


SIFT = "Longitude,Latitude,Depth(km),Length,Width,Strike,Dip,Rake,Slip,UnitSrc\n"
SIFT_ROW = "150,0,5,100,50,0,15,90,2"
SIFT_PATCH = [Patch(-50e3 * np.cos(np.radians(15)), 0, 5e3, 0, 15, 90, 100e3, 50e3, 2)]


def test_sift_is_known_by_its_names_and_suspected_by_its_sizes(tmp_path):
    assert_same(read(tmp_path, f"{SIFT}{SIFT_ROW},kiszb24"), SIFT_PATCH)
    assert_same(read(tmp_path, SIFT + SIFT_ROW, "sift"), SIFT_PATCH)
    with pytest.warns(UserWarning, match="read as SIFT gives them"):
        assert_same(read(tmp_path, GEOCLAW + SIFT_ROW), SIFT_PATCH)
    assert read(tmp_path, GEOCLAW + SIFT_ROW, "top")[0, 0] == 0
    with pytest.warns(UserWarning, match="SIFT gives the position of the bottom"):
        read(tmp_path, f"{SIFT.replace('Depth', 'top_depth')}{SIFT_ROW},kiszb24")
    with pytest.raises(DataError, match="catalogue of unit sources"):
        read(tmp_path, SIFT + f"{SIFT_ROW[:-1]}1,kiszb24\n" * 501)


def test_the_model_passes_on_fault_point(tmp_path):
    (tmp_path / "faults.csv").write_text(GEOCLAW + "143.8,38,5,200,80,0,0.1,90,10")
    top, sift = (
        setup(source=tmp_path / "faults.csv", fault_point=point)["figure"].keywords["event"]
        for point in ("top", "sift")
    )
    assert top.displacement.box.x_min - sift.displacement.box.x_min == pytest.approx(80e3, rel=1e-3)
