"""DART records, a user's own event and the shipped one."""

import pickle
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
from mlmc_dask_models.tsunami import plot_records
from mlmc_dask_models.tsunami.data import (
    DataError,
    Series,
    event_from_files,
    read_displacement,
    tohoku,
)
from mlmc_dask_models.tsunami.data.dart import read_dart
from mlmc_dask_models.tsunami.data.fit_source import misfit
from mlmc_dask_models.tsunami.data.shipped import RELIEF_FILE
from mlmc_dask_models.tsunami.data.waves import detide, find_peak, separate

SHARED = Path(__file__).resolve().parents[4] / "shared" / "data" / "tohoku"
needs_records = pytest.mark.skipif(
    not SHARED.is_dir(), reason="the reference data is not at ../shared/data/tohoku"
)
ORIGIN = datetime(2011, 3, 11, 5, 46, 24, tzinfo=UTC)
HEADER = "#YY  MM DD hh mm ss T   HEIGHT\n#yr  mo dy hr mn  s -        m\n"
LINES = """\
2011 03 11 05 45 00 1 9999.000
2011 03 11 05 46 00 1 4000.100
2011 03 11 05 47 00 3 4000.900
2011 03 11 05 47 00 2 4000.200
2011 03 11 05 47 00 2 4000.200
2011 03 11 05 47 15 3 4000.300
"""
SAME_RECORD = {
    "ndbc": HEADER + LINES,
    "newest first": HEADER + "\n".join(reversed(LINES.splitlines())),
    "windows": "\ufeff" + (HEADER + LINES).replace("\n", "\r\n"),
    "joined": f"Station 21418\n{LINES}\n{HEADER}{LINES}",
    "spreadsheet": LINES.replace(" ", ";").replace("9999.000", "").replace(".", ","),
    "upper case": HEADER.upper().splitlines()[0] + "\n" + LINES,
    "lower case": HEADER.lower().splitlines()[0] + "\n" + LINES,
    "floats": LINES.replace(" ", ".0,"),
    "other columns": "id,height (m),year,month,day,hour,minute,second,mode\n"
    + "\n".join(f"a,{x[22:]},{x[:21].replace(' ', ',')}" for x in LINES.splitlines()),
}


@pytest.mark.parametrize("form", SAME_RECORD)
def test_a_record_gives_one_height_for_each_time(tmp_path, form):
    (tmp_path / "dart.txt").write_bytes(SAME_RECORD[form].encode())
    times, heights = read_dart(tmp_path / "dart.txt", ORIGIN)
    assert times.tolist() == [-24, 36, 51]
    assert heights.tolist() == [4000.1, 4000.2, 4000.3]


BAD_RECORDS = {
    "no DART readings": HEADER,
    "every line marks a gap": LINES.splitlines()[0],
    "line 7 has 5 values instead of 8": LINES + "2011 03 11 05 4",
    "line 1: '2011 13 11 05 45 00 1' is not a time": LINES.replace(" 03 ", " 13 "),
    "line 2: '4000.1x' is not a number": LINES.replace("4000.100", "4000.1x"),
    "mode T is 7": LINES.replace(" 3 ", " 7 "),
}


@pytest.mark.parametrize("cause", BAD_RECORDS)
def test_a_bad_record_is_refused_with_its_cause(tmp_path, cause):
    (tmp_path / "dart.txt").write_text(BAD_RECORDS[cause])
    with pytest.raises(DataError, match=cause):
        read_dart(tmp_path / "dart.txt", ORIGIN)


def wave(times, width=200.0):
    return 0.5 * np.exp(-0.5 * ((times - 2020) / width) ** 2)


def record(first=-86400, last=86400, width=200.0):
    """Readings every 15 minutes, and every minute for four hours, of a tide and one crest."""
    times = np.union1d(np.arange(-86400.0, 86400, 900), np.arange(0, 14400, 60))
    times = times[(times >= first) & (times <= last)]
    # Periods that the fit does not have: K2, P1 and Q1.
    tide = sum(
        size * np.cos(2 * np.pi * times / (3600 * hours) + size * 10)
        for size, hours in ((0.6, 12.42), (0.1, 11.97), (0.3, 24.07), (0.05, 26.87))
    )
    return Series(times, 4000 + tide + wave(times, width))


@pytest.mark.parametrize("span", [(-86400, 86400), (-86400, 3000), (0, 10000)])
def test_the_tide_is_removed_from_long_and_short_records(span):
    series = detide(record(*span), 0, 7200)
    assert series.heights == pytest.approx(wave(series.times), abs=0.01)
    height, time = find_peak(series, 900, 3000, "test")
    assert height == pytest.approx(0.5, abs=0.01)
    assert time == pytest.approx(2020, abs=2)  # the nearest reading is 20 s away


def test_bad_readings_are_dropped_and_a_sharp_crest_is_not():
    times, heights = record(width=60.0)
    errors = {1200: 2.0, 1500: -4000, 2700: 1.0, 2760: 1.1, 3600: -0.4, 4200: 3, 4320: 2}
    heights[np.isin(times, list(errors))] += list(errors.values())
    series = detide(Series(times, heights), 0, 7200)
    assert set(np.arange(0, 7201, 60)) - set(series.times) == set(errors)


CLUSTERS = {  # the first minute, and the error of each reading from then on
    "scattered": (15, [20, 0, 0, 20, 0, 26, 6]),
    "most of the readings": (9, [14, -28, 0, -7, 30, 0, 25, -2.5, 27, 27, 0, 0, 25, 0, -26, -10]),
    "stuck for 40 minutes": (45, [0.8] * 40),
    "small": (50, [0.2, 0.3, 0.25, 0, 0.3, -0.2, 0.2]),
    "growing": (50, [1, 3, 9, 20, 9, 3, 1]),
    "on both flanks": (28, [5, 6, 0, 0, 0, 0, 0, 0, 0, 0, -4, 7]),
    "first in the record": (0, [9, 12, 9, 10, 11]),
}


def with_errors(first_minute, errors, **span):
    times, heights = record(**span)
    wrong = 60.0 * (first_minute + np.arange(len(errors)))
    heights[np.isin(times, wrong)] += errors
    return Series(times, heights), wrong[np.flatnonzero(errors)]


@pytest.mark.parametrize("first", [-86400, 0])
@pytest.mark.parametrize("kind", CLUSTERS)
def test_clusters_of_bad_readings_are_dropped_and_nothing_else(kind, first):
    damaged, wrong = with_errors(*CLUSTERS[kind], first=first)
    good, bad = separate(damaged, 0, 7200)
    assert bad.times.tolist() == wrong.tolist()
    with pytest.warns(UserWarning) as caught:
        height, time = find_peak(good, 0, 7200, "test", bad)
    assert f"{wrong.size} bad reading" in str(caught[-1].message)
    assert (height, time) == (pytest.approx(0.5, abs=0.01), pytest.approx(2020, abs=2))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("height", [0.05, 0.5, 5])
@pytest.mark.parametrize("period", [600, 1800])
def test_a_train_of_waves_is_kept_whole_without_a_warning(height, period):
    times, heights = record()
    phase = 2 * np.pi * (times - 2020) / period
    train = height * np.cos(phase) * np.exp(np.where(phase < 0, -(phase**2) / 4, -phase / 12))
    noise = 0.002 * np.random.default_rng(0).standard_normal(times.size)
    good, bad = separate(Series(times, heights - wave(times) + train + noise), 0, 7200)
    assert not bad.times.size
    assert find_peak(good, 0, 7200, "test", bad)[0] == pytest.approx(height, rel=0.05, abs=0.01)


def test_a_crest_hidden_by_bad_readings_is_refused():
    good, bad = separate(with_errors(32, [20, 25, 6, 20])[0], 0, 7200)
    with pytest.raises(DataError, match=r"4 bad readings \(spikes\) from 32.0 to 35.0 min"):
        find_peak(good, 900, 3000, "test", bad)


@pytest.mark.parametrize("errors", [[0.3] * 12, [0.9, 0.1, 0.8]])
def test_bad_readings_that_were_kept_are_warned_of(errors):
    times = np.arange(0.0, 6000, 60)
    heights = wave(times)
    heights[28 : 28 + len(errors)] += errors
    with pytest.warns(UserWarning, match="jumps by .* as spikes do"):
        find_peak(Series(times, heights), 900, 4000, "test")


def test_a_peak_that_cannot_be_trusted_is_refused_or_warned_of():
    times = np.arange(0.0, 6000, 60)
    for series, end, cause in (
        (Series(times[::15], wave(times[::15])), 4000, "not resolved"),
        (Series(times, wave(times)), 1900, "flank of a higher wave"),
        (Series(times, wave(times) / 1000), 4000, "no more than noise"),
    ):
        with pytest.raises(DataError, match=cause):
            find_peak(series, 900, end, "test")
    with pytest.warns(UserWarning, match="gap of 35 min"):
        find_peak(Series(times, wave(times)), 900, 8040, "test")
    with pytest.raises(DataError, match="fitting the tide needs"):
        detide(record(0, 3600), 0, 7200)


@pytest.fixture(scope="module")
def own(tmp_path_factory):
    """Arguments for an event whose record shakes higher than its wave."""
    folder = tmp_path_factory.mktemp("event")
    times, heights = record()
    shaking = (times > 120) & (times < 720)
    heights[shaking] += 2 * np.sin(times[shaking] / 25)
    lines = [
        f"{ORIGIN + timedelta(seconds=time):%Y %m %d %H %M %S} 2 {height:.3f}\n"
        for time, height in zip(times, heights, strict=True)
    ]
    (folder / "21418t2011.txt").write_text(HEADER + "".join(lines))
    (folder / "fault.csv").write_text(
        "lon,lat,top_depth_km,strike,dip,rake,length_km,width_km,slip_m\n"
        "143.8,38,5,198,12,90,200,80,10\n"
    )
    return {
        "relief": RELIEF_FILE,
        "source": folder / "fault.csv",
        "buoys": [(folder / "21418t2011.txt", 148.694, 38.711)],
        "origin_time": ORIGIN,
        "epicentre": (142.372, 38.297),
    }


def test_an_own_event_finds_the_wave_behind_the_shaking(own):
    event = event_from_files(**own, delay=100)
    (buoy,) = event.buoys
    assert buoy.name == "21418"
    assert buoy.series.heights.max() > 1
    assert buoy.peak_height == pytest.approx(0.5, abs=0.01)
    assert buoy.peak_time == pytest.approx(1920, abs=2)
    assert buoy.peak_time < buoy.window[1] == event.end_time
    assert event.start == ORIGIN + timedelta(seconds=100)
    assert event.domain.x_max == pytest.approx(buoy.x + 300e3)
    assert event.shift_bounds == pytest.approx((-300e3, 300e3, -300e3, 300e3))


def test_the_figure_shows_the_record_and_the_peak_that_was_picked(own):
    event = event_from_files(**own)
    (buoy,), (axes,) = event.buoys, plot_records(event).axes
    readings, peak = axes.lines
    assert readings.get_ydata().tolist() == buoy.series.heights.tolist()
    assert peak.get_xydata()[0] == pytest.approx([2020 / 60, 0.5], abs=0.04)
    assert 720 < 60 * axes.patches[0].get_x() == pytest.approx(buoy.searched[0])
    with pytest.raises(ValueError, match="no records"):
        plot_records(tohoku())


@pytest.mark.parametrize(
    "buoys",
    ["{},148.694E,38.711N,1500,2600", "[({!r}, -211.306, 38.711, 1500, 2600)]"],
)
def test_arguments_may_be_text(own, buoys):
    event = event_from_files(
        str(own["relief"]),
        str(own["source"]),
        buoys.format(str(own["buoys"][0][0])),
        "2011-03-11 14:46:24+09:00",
        "38.297N, 142.372E",
        domain_km="(-400, 800, -500, 500)",
        shift_km="50",
        end_time="3000",
    )
    assert event.start == ORIGIN
    assert event.domain == (-400e3, 800e3, -500e3, 500e3)
    assert event.shift_bounds == (-50e3, 50e3, -50e3, 50e3)
    assert (event.end_time, event.buoys[0].window) == (3000, (1500, 2600))
    assert event.buoys[0].x == pytest.approx(tohoku().buoys[0].x)


BAD_ARGUMENTS = {
    "Buoy 21418 .* is outside the domain": {"domain_km": 400},
    "source, .* is not inside the domain": {"domain_km": (100, 700, -400, 400)},
    "limit of 10000 km": {"domain_km": 900e3},
    "holds a pole": {"domain_km": 6000},
    "Use a larger grid": {"domain_km": 2000},
    "longitude 38.297 and latitude 142.372": {"epicentre": "38.297,142.372"},
    "origin_time is '03/11/2011 05:46'": {"origin_time": "03/11/2011 05:46"},
    "origin_time is '2011-03-11'": {"origin_time": "2011-03-11"},
    "2011.txt: it has no readings": {"origin_time": "2012-03-11T05:46:24"},
    "after the end_time": {"end_time": 1000},
    "delay is -1": {"delay": -1},
    "is on land": {"buoys": "a.txt,140.5,38"},
    "a.txt: no such file": {"buoys": {"a.txt": (148, 38)}},
    "a file, a longitude and a latitude": {"buoys": "a.txt"},
    "two files named a": {"buoys": "a.txt,148,38;a.txt,149,38"},
    "buoys has 201 entries": {"buoys": "a.txt,148,38;" * 201},
}


@pytest.mark.parametrize("cause", BAD_ARGUMENTS)
def test_a_bad_event_is_refused_with_its_cause(own, cause):
    with pytest.raises(DataError, match=cause):
        event_from_files(**own | BAD_ARGUMENTS[cause])


def test_the_shipped_event_is_small_and_survives_pickling():
    pickled = pickle.dumps(tohoku())
    assert len(pickled) < 1e6
    event = pickle.loads(pickled)
    # The buoys report 5662 m and 5292 m of water above them.
    assert [event.relief(b.x, b.y) for b in event.buoys] == pytest.approx([-5662, -5292], rel=0.01)
    assert event.relief(-150e3, 0) > 0
    assert event.displacement(125e3, -15e3) == pytest.approx(16.17, rel=0.1)
    assert event.displacement(np.full((2, 1), 900e3), np.zeros(3)).tolist() == [[0] * 3] * 2


@needs_records
def test_the_shipped_source_has_the_misfit_that_the_manual_states():
    reference = read_displacement(SHARED / "displacement_ucsb3_2km.nc", tohoku().projection)
    assert misfit(tohoku().displacement, reference)["RMS misfit (m)"] < 0.15


@needs_records
@pytest.mark.parametrize("station", ["21418", "21419"])
def test_real_records_match_the_published_detided_series(station):
    path = SHARED / "dart" / f"{station}_detided.csv"
    times, heights = np.loadtxt(path, delimiter=",", skiprows=1).T
    series = detide(read_dart(SHARED / "dart" / f"{station}_raw.txt", ORIGIN), 0, 43200)
    _, ours, theirs = np.intersect1d(series.times, times, return_indices=True)
    assert ours.size > 0.98 * times.size
    assert series.heights[ours] == pytest.approx(heights[theirs], abs=0.03)
    assert not {6396, 8256} & set(series.times) or station == "21419"


@needs_records
def test_the_real_files_give_the_papers_peaks_on_its_clock():
    event = event_from_files(
        RELIEF_FILE,
        SHARED / "displacement_ucsb3_2km.nc",
        {
            SHARED / "dart/21418_raw.txt": (148.694, 38.711),
            SHARED / "dart/21419_raw.txt": (155.736, 44.455),
        },
        "2011-03-11 05:46:24 UTC",
        (142.372, 38.297),
        delay=142,
    )
    assert event.start == tohoku().start
    for ours, paper, published in zip(event.buoys, tohoku().buoys, (1.873, 0.540), strict=True):
        assert ours.peak_time == pytest.approx(paper.peak_time, abs=60)  # one reading
        assert ours.peak_height == pytest.approx(published, abs=0.03)
