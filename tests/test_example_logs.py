"""The examples' reading of logs and maps, as people save them."""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from _logs import read_detections, read_log, read_records, time_steps
from _maps import read_lines, to_metres

pytestmark = pytest.mark.filterwarnings("error")

HEADER = "note,time,x,y\n"
ROWS = "a,0.5,1234.25,-2\nb,1.5,,3.5\nc,1.5,7,4.75\n"
LOG = HEADER + ROWS
GERMAN = LOG.replace(",", ";").replace(".", ",")


@pytest.fixture
def save(tmp_path):
    def write(data, name="log.csv"):
        (tmp_path / name).write_bytes(data if isinstance(data, bytes) else data.encode())
        return tmp_path / name

    return write


SAVED = {
    "plain": LOG,
    "no final line end": LOG.strip(),
    "mark and blank lines": LOG.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "old Mac": LOG.replace("\n", "\r"),
    "Unicode text": LOG.replace(",", "\t").encode("utf-16"),
    "code page": LOG.replace("a,", "é,").encode("cp1252"),
    "aligned": LOG.replace(",,", ",nan,").replace(",", "   ").replace("\n", " \n "),
    "capitals and spaces": LOG.replace(",", " ; ").upper(),
    "quoted": '"' + LOG.strip().replace(",", '","').replace("\n", '"\n"') + '"\n',
    "line break in a note": LOG.replace("b,", '"b,\nb",'),
    "trailing delimiters": LOG.replace("\n", ",\n") + ",,,,\n",
    "title": 'A 5" log of time x y,,,\n,,,\n' + LOG,
    "metadata": "# Exported: 2024-01-02\nRate,2\n" + LOG,
    "header as a comment": "# " + LOG,
    "comment": LOG.replace("b,", '# a " here\nb,'),
    "code fence": f"```csv\n{LOG}```\n",
    "sep": "sep=|\n" + LOG.replace(",", "|"),
    "units": HEADER + ",[s],m/s^2,1/s\n" + ROWS,
    "totals": LOG + "Total,3.5,1241.25,6.25\nAverage:,,620.625\n",
    "joined": LOG.replace("b,", HEADER + "b,"),
    "missing in words": LOG.replace(",,", ",#N/A,"),
    "minus sign": LOG.replace("-", "−"),
    "decimal commas": GERMAN,
    "quoted decimal commas": HEADER + 'a,"0,5","1234,25",-2\nb,"1,5",,"3,5"\nc,"1,5",7,"4,75"\n',
    "thousands commas": LOG.replace("1234.25", '"1,234.25"'),
    "thousands points": GERMAN.replace("1234", "1.234"),
    "thousands spaces": GERMAN.replace("1234", "1\N{NO-BREAK SPACE}234"),
}


@pytest.mark.parametrize("way", SAVED)
def test_a_log_is_read_however_it_was_saved(way, save):
    expected = pd.DataFrame(
        {"Y": [-2, 3.5, 4.75], "x": [1234.25, np.nan, 7]}, pd.Index([0.5, 1.5, 1.5], name="time")
    )
    log = read_log(save(SAVED[way]), "time", ["Y", "x"])
    pd.testing.assert_frame_equal(log, expected, check_exact=True)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "the file is empty"),
        (HEADER, "no rows under the header"),
        (ROWS, "no header names the columns time, x, y"),
        ("Title\n" + LOG.replace(",y", ",z"), "line 2: the header has no column 'y'"),
        (LOG.replace("note", "X"), "line 1: the header must name one column 'x'"),
        (ROWS + LOG, "line 1: data above the header"),
        (LOG.replace("3.5", "3,5"), "line 3: 5 fields, but the header has 4"),
        (LOG + "d,2.5,8", "line 5: 3 fields"),
        (LOG + "d,2.5,8,4", "line 5: the file ends in '4', which looks cut short"),
        (HEADER + "garbage\n" + ROWS, "line 2: 1 fields"),
        (LOG.replace("b,1.5", "Total,"), "line 3: time is '', but every row needs a time"),
        (LOG.replace("a,0.5", "a,"), "line 2: time is ''"),
        (LOG + "d,,8,9\n", "line 5: time is ''"),
        (LOG.replace("b,1.5,,3.5", "b,s,m,m"), "line 3: time is 's'"),
        (LOG.replace("c,1.5", "c,1.25"), "line 4: time is '1.25', so the time runs backwards"),
        (LOG.replace("3.5", "#DIV/0!"), "line 3: y is '#DIV/0!', which is not a number"),
        (LOG.replace("3.5", "inf"), "line 3: y is 'inf'"),
        (LOG.replace("3.5", "3.\0\0"), "line 3: y is|NUL"),
        (LOG.replace("b,", '"b,'), "line 3: a quote is not closed"),
        ("\n" + LOG.replace("a,", '"a\n\na",').replace("3.5", "?"), r"line 6: y is '\?'"),
        ("time,x,y\n1,2,3\n#REF!,2,3\n3,2,3\n", "line 3: time is '#REF!'"),
        (GERMAN.replace("3,5", "3.500"), "line 3: y is '3.500', which is not a number like .*,5"),
        (LOG.replace("3.5", '"3,500"'), "line 3: y is '3,500'"),
        ("time;x;y\n1;5;2\n2;1,234;2\n", "line 3: x is '1,234', and no value shows.*add a 0"),
        ("time;x;y\n1;1.234;2\n", "line 2: x is '1.234', and no value shows"),
    ],
)
def test_a_faulty_log_is_refused_with_its_line(text, message, save):
    with pytest.raises(SystemExit, match=rf"log\.csv: .*({message})"):
        read_log(save(text), "time", ["x", "y"])


@pytest.mark.parametrize(
    "text", ["time,x\n1,1.234\n", "time;x\n0,5;1,234\n", "time;x\n1;1,2340\n", "time x\n1 1.234"]
)
def test_three_decimals_are_read_where_the_file_settles_them(text, save):
    assert read_log(save(text), "time", ["x"])["x"].tolist() == [1.234]


def test_a_last_row_is_no_total_if_others_have_its_label(save):
    assert len(read_log(save("mode,time,x\nmean,1,5\nmean,2,6\n"), "time", ["x"])) == 2


def test_long_decimals_may_end_a_file_unless_an_exponent_is_lost(save):
    text = "time,x\n1,0.12345678912\n2,0.123456789"
    assert read_log(save(text), "time", ["x"])["x"][2] == 0.123456789
    with pytest.raises(SystemExit, match="cut short"):
        read_log(save(text.replace("12\n", "e-3\n")), "time", ["x"])


def test_whole_numbers_and_empty_columns_are_floats(save):
    log = read_log(save("time,x,y\n1,2,\n"), "time", ["x", "y"])
    assert [log.index.dtype, *log.dtypes] == [np.float64] * 3


def dated(*times):
    return "time;x\n" + "".join(f"{time};1\n" for time in times)


@pytest.mark.parametrize(
    "form",
    [
        "2024-02-13T15:04:{}",
        "2024-02-13 15:04:{}Z",
        "2024-02-13 15:04:{} UTC",
        "2024-02-13T20:34:{}+05:30",
        "20240213T1504{}",
        "2024/02/13 15:04:{}",
        "13/02/2024 15:04:{}",
        "13.2.2024, 15:04:{}",
        "2/13/2024 3:04:{} pm",
        "13-Feb-2024 15:04:{}",
        "February 13, 2024 15:04:{}",
    ],
)
def test_dates_are_read_however_they_are_written(form, save):
    path = save(dated(*map(form.format, ["05.25", "06", "07,5"])))
    index = read_log(path, "time", ["x"]).index
    assert isinstance(index, pd.DatetimeIndex)
    assert index[0] == pd.Timestamp("2024-02-13T15:04:05.25Z")
    assert_array_equal(time_steps(index, path), [0, 0.75, 1.5])


@pytest.mark.parametrize(
    ("times", "day_first", "first"),
    [
        (["01/02/2024 10:00"], True, "2024-02-01T10:00Z"),
        (["01/02/2024 10:00"], False, "2024-01-02T10:00Z"),
        (["12/02/2024 23:59", "13/02/2024 00:00"], None, "2024-02-12T23:59Z"),
        (["02/12/2024 23:59", "02/13/2024 00:00"], None, "2024-02-12T23:59Z"),
        (["03/03/2024 10:00"], None, "2024-03-03T10:00Z"),
        (["2024/01/02 10:00"], True, "2024-01-02T10:00Z"),
        (["2024-10-27T02:59+02:00", "2024-10-27T02:00+01:00"], None, "2024-10-27T00:59Z"),
    ],
)
def test_a_row_or_the_caller_settles_a_date(times, day_first, first, save):
    log = read_log(save(dated(*times)), "time", ["x"], day_first=day_first)
    assert log.index[0] == pd.Timestamp(first)


@pytest.mark.parametrize(
    ("times", "options", "message"),
    [
        (["01/02/2024 10:00"], {}, "line 2: time is '01/02/2024 10:00'.*--day-first or --month"),
        (["13/02/2024 10:00", "02/14/2024 10:00"], {}, "line 3: .* no date with the day first"),
        (["13/02/2024 10:00"], {"day_first": False}, "line 2: .* no date with the month first"),
        (["13/02/2024 1:00 PM"], {"day_first": False}, "line 2: .* no date with the month first"),
        (["2024-02-30 10:00"], {}, "line 2: .* not in the calendar"),
        (["2024-13-02 10:00"], {}, "line 2: .* not in the calendar"),
        (["13/02/24 10:00"], {}, "line 2: .* not a date like"),
        (["10:26.2"], {}, "line 2: .* not a date like"),
        (["2024-02-13 10:00", "now"], {}, "line 3: .* not a date like"),
        (["2024-02-13 10:00Z", "2024-02-13 11:00"], {}, "line 3: .* lacks the time zone"),
        (["2024-02-13 10:00", "2024-02-13 09:00"], {}, "line 3: .* runs backwards"),
        (["45335.4167"], {"dates": True}, "line 2: .* not a date like"),
        (["2024-02-13 10:00"], {"dates": False}, "line 2: .* not a number"),
    ],
)
def test_a_doubtful_date_is_refused(times, options, message, save):
    with pytest.raises(SystemExit, match=message):
        read_log(save(dated(*times)), "time", ["x"], **options)


RECORDS = "A title\nrange 0.5 2.25 0 \nwheel 0.5 1 2 3 4\n\nrange\t1  -3 0\n"


def test_records_are_picked_by_their_kind(save):
    log = read_records(save(RECORDS), "range", "time", ["r"], skip=["wheel"])
    assert log["r"].to_dict() == {0.5: 2.25, 1: -3}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("wheel 1 2\n", "no line starts with range"),
        ("# a remark\n", "no line starts with range"),
        ("range 1\n", "line 1: 2 fields, but a range line needs 3"),
        (RECORDS + "range 2 4", "line 6: 3 fields, but a range line needs 4"),
        (RECORDS + "ange 2 4 0\n", "line 6: it starts with 'ange'"),
        (RECORDS.replace("-3", "x"), "line 5: r is 'x'"),
    ],
)
def test_a_faulty_record_is_refused_with_its_line(text, message, save):
    with pytest.raises(SystemExit, match=message):
        read_records(save(text), "range", "time", ["r"], skip=["wheel"])


DETECTIONS = "1,-1,10.5,20,30,60.25,0.9,-1,-1,-1\n3,-1,-4,8,12,24,-0.5,-1,-1,-1\n"


@pytest.mark.parametrize(
    "text",
    [
        DETECTIONS,
        DETECTIONS.replace(",-1,-1,-1", ""),
        DETECTIONS.replace(",", " "),
        DETECTIONS.replace(",", ", ").replace("\n", "\r\n").encode("utf-8-sig"),
    ],
)
def test_detections_are_read_however_they_were_saved(text, save):
    expected = [[1, 10.5, 20, 30, 60.25, 0.9], [3, -4, 8, 12, 24, -0.5]]
    assert_array_equal(read_detections(save(text)), expected)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("3,-1", "3.5,-1", "line 2.*not the number of a frame"),
        (",12,", ",0,", "line 2.*positive size"),
        (",20,", ",,", "line 1.*needs every value"),
        (",24,", ",x,", "line 2.*'x'"),
    ],
)
def test_a_faulty_detection_is_refused_with_its_line(old, new, message, save):
    with pytest.raises(SystemExit, match=message):
        read_detections(save(DETECTIONS.replace(old, new)))


A, B = [[4.5, 50.5], [4.75, 51]], [[5, 52], [6, 53], [7, 54]]


def line(coordinates, kind="LineString"):
    return {"type": kind, "coordinates": coordinates}


def features(*geometries):
    members = [{"type": "Feature", "geometry": geometry} for geometry in geometries]
    return {"type": "FeatureCollection", "features": members}


@pytest.mark.parametrize(
    ("geojson", "expected"),
    [
        (line(A), [A]),
        ({"type": "Feature", "geometry": line([A, B], "MultiLineString")}, [A, B]),
        (features(None, line(A), line([1, 2], "Point"), line([B], "MultiLineString")), [A, B]),
        (features({"type": "GeometryCollection", "geometries": [line(A), line([])]}), [A]),
        (line([[*A[0], 120], A[1]]), [A]),
    ],
)
def test_every_line_of_a_map_is_read(geojson, expected, save):
    assert [found.tolist() for found in read_lines(save(json.dumps(geojson)))] == expected


@pytest.mark.parametrize(
    ("geojson", "message"),
    [
        (
            features(line(A), line([A[0], [None, 51]])),
            r"features\[1\].geometry.coordinates\[1\] is \[null, 51\]: a coordinate is missing",
        ),
        (line([A[0], [4.5]]), "a coordinate is missing"),
        (line([4.5, 51]), "a coordinate is missing"),
        (line(None), "coordinates is missing"),
        (line(A[:1]), "a line needs two"),
        (line([[162004, 175808], A[0]]), r"coordinates\[0\] is .* in degrees"),
        (line([[35.6, 139.7], A[0]]), "cannot be .longitude, latitude."),
        (features(None, line([1, 2], "Point")), "there is no LineString"),
        (features(line(A), line(B, "Linestrng")), r"features\[1\].geometry .* 'Linestrng'"),
        ([A], "not a GeoJSON object"),
    ],
)
def test_a_faulty_map_is_refused_with_the_place(geojson, message, save):
    with pytest.raises(SystemExit, match=message):
        read_lines(save(json.dumps(geojson)))


def test_a_map_that_is_not_json_is_refused_with_its_line(save):
    with pytest.raises(SystemExit, match=r"not JSON .*line 2"):
        read_lines(save('{\n"type": Feature}'))


def test_metres_take_the_short_way_across_the_antimeridian():
    west, east = np.array([179.999, 60]), np.array([-179.999, 60.001])
    assert_allclose(to_metres(east, west), [111.195, 111.195], rtol=1e-5)
    assert_allclose(to_metres(np.array([west, east]), east), [[-111.19] * 2, [0, 0]], rtol=1e-4)


@pytest.mark.parametrize(("flag", "days"), [("--day-first", 1), ("--month-first", 31)])
def test_the_train_is_told_which_is_the_day(flag, days, save, monkeypatch):
    import rail

    log = save("timestamp,longitude,latitude\n01/01/2024,4.5,50.5\n02/01/2024,4.5,50.5\n")
    track = save(json.dumps(line(A)), "track.geojson")
    monkeypatch.setattr(sys, "argv", ["rail", str(log), str(track), flag])
    monkeypatch.setattr(rail, "follow", lambda ride, *_: sys.exit(ride.dts[1]))
    with pytest.raises(SystemExit) as stop:
        rail.main()
    assert stop.value.code == days * 86400


@pytest.mark.parametrize(("fix", "message"), [("50.5,4.5", "swapped"), ("4.5,", "no row has both")])
def test_a_log_without_a_fix_near_the_track_is_refused(fix, message, save):
    import rail

    log = save(f"timestamp,longitude,latitude\n2024-01-01,{fix}\n")
    with pytest.raises(SystemExit, match=message):
        rail.read_ride(log, save(json.dumps(line(A)), "track.geojson"))


def test_only_reading_a_log_needs_pandas():
    code = (
        "import sys; sys.modules['pandas'] = None; import rail, inertial;"
        "rail.simulate(); rail.read_ride(rail.Path('log.csv'), None)"
    )
    examples = Path(__file__).parents[1] / "examples"
    run = subprocess.run([sys.executable, "-c", code], cwd=examples, capture_output=True, text=True)
    assert run.stderr.splitlines()[-1] == "log.csv: reading a log needs pandas: pip install pandas"


def test_a_matlab_file_is_read_or_refused_in_one_line(save, tmp_path):
    from scipy.io import savemat

    from battery import read_test

    path = tmp_path / "cell.mat"
    meas = {"Time": [0, 1], "Voltage": [4.25, 4], "Current": [0, -1], "Ah": [0, -0.5]}
    savemat(path, {"meas": meas}, do_compression=True)
    assert_array_equal(read_test(path), list(meas.values()))

    whole = path.read_bytes()
    hdf5 = b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM" + bytes(384) + b"\x89HDF\r\n\x1a\n"
    with pytest.raises(SystemExit, match=r"MATLAB 7\.3 .*'-v7'\)$"):
        read_test(save(hdf5))
    for data in (b"", LOG, whole[:100], whole[:-20], whole[:140] + bytes(len(whole))):
        with pytest.raises(SystemExit, match=r"^.*not a readable MATLAB file.*'-v7'\)$"):
            read_test(save(data))
    savemat(path, {"meas": [1, 2]})
    with pytest.raises(SystemExit, match="expected a struct meas"):
        read_test(path)
    with pytest.raises(SystemExit, match="No such file"):
        read_test(tmp_path / "absent.mat")
