import pytest

from covimap.protocol.formats.subtitles import Cue, track_of
from covimap.protocol.formats.videos import own_track
from tests.geotagged import KEYED, MINI, gpx, srt, write_clip

NOON = "2024-05-31T12:00:00"


def found(video):
    """The second of the track that the video's 1.5 s fall on, the position there, and the remarks."""
    notes = []
    position = (track := own_track(video, notes.append)) and track.position(15, 1.5)
    return position and round((position.latitude - 48) * 1e5, 3), position, notes


@pytest.mark.parametrize(
    ("form", "altitude", "datum"),
    [
        (KEYED, 503.5, ""),
        ("[latitude : {lat:.6f}] [longtitude : 11.000000] [altitude: 503.500000]", 503.5, ""),
        (MINI, 3.5, "takeoff"),
        ("ISO 100, RTK (11.000000, {lat:.6f}, 28), HOME (11.1, 48.1, 103.55m), D 75.36m, H 3.50m", 3.5, "takeoff"),
        ("HOME(11.1,48.1) 2017.08.05 14:11:51\nGPS(11.000000,{lat:.6f},16) BAROMETER:3.5", 3.5, "takeoff"),
        ("GPS({lat:.6f},11.000000,0.0M) BAROMETER:3.5M", 3.5, "takeoff"),
        ("GPS(11.000000,{lat:.6f},16)", None, ""),
    ],
)
def test_each_generation_of_subtitles_beside_a_video(tmp_path, form, altitude, datum):
    (tmp_path / "dji_1.SRT").write_text(srt(form), newline="\r\n")
    second, position, notes = found(write_clip(tmp_path / "DJI_1.mp4"))
    assert (second, position.longitude, position.altitude, position.datum, notes) == (1.5, 11, altitude, datum, [])


@pytest.mark.parametrize("name", ["v.mp4", "v.mkv"])
def test_subtitles_inside_a_video(tmp_path, name):
    second, position, _ = found(write_clip(tmp_path / name, MINI))
    assert (second, position.source) == (1.5, "srt")


def test_a_fix_that_every_frame_repeats_counts_when_it_is_new():
    track = track_of(Cue(n / 30, KEYED.format(lat=48 + 1e-5 * min(n // 30, 2))) for n in range(300))
    assert track.position(0, 0.5).latitude == pytest.approx(48.000005, abs=1e-9)
    assert track.position(0, 7.0).latitude == 48.00002  # it hovers


def test_coarse_digits_limit_the_accuracy_and_a_longitude_shows_its_place():
    position = track_of([Cue(0, "GPS(39.9062,116.3913,16)")]).position(0, 0)
    assert (position.latitude, position.horizontal_m) == (39.9062, pytest.approx(3.8, abs=0.1))


def test_subtitles_without_positions(tmp_path):
    (tmp_path / "v.srt").write_text(srt("Welcome to the GPS (part 1)"))
    assert found(video := write_clip(tmp_path / "v.mp4")) == (None, None, [])
    (tmp_path / "v.srt").write_text(srt("[latitude: 0.000000] [longitude: 0.000000]"))
    assert found(video)[2] == [f"positions are not read from {tmp_path / 'v.srt'}: the drone had no GPS fix"]


@pytest.mark.parametrize(
    ("tags", "second", "remark"),
    [
        ({"creation_time": "2024-05-31T12:00:10Z"}, 11.5, ""),
        ({"creation_time": "2024-05-31T14:00:10Z"}, 11.5, "+2:00 from UTC"),
        ({"creation_time": "2024-05-31T12:00:13Z", "com.android.version": "14"}, 11.5, ""),
        (
            {"creation_time": "2025-01-01T00:00:00Z", "com.apple.quicktime.creationdate": "2024-05-31T14:00:10+0200"},
            11.5,
            "",
        ),
        ({"creation_time": "2024-06-30T12:00:10Z"}, None, "but the track is from 2024-05-31"),
        ({}, None, "no creation time"),
    ],
)
def test_a_gpx_track_is_matched_by_the_video_s_time(tmp_path, tags, second, remark):
    (tmp_path / "v.gpx").write_text(gpx(NOON, 60))
    got, position, notes = found(write_clip(tmp_path / "v.mp4", **tags))
    assert (got, len(notes)) == (second, bool(remark)) and remark in "".join(notes)
    assert second is None or (position.altitude, position.horizontal_m) == (500, pytest.approx(3))


@pytest.mark.parametrize("tags", [{}, {"creation_time": "2016-01-01T00:00:00Z"}])
def test_a_track_as_long_as_the_video_begins_with_it(tmp_path, tags):
    (tmp_path / "v.mp4.gpx").write_text(gpx(NOON, 3))
    assert found(write_clip(tmp_path / "v.mp4", **tags))[0] == 1.5


def test_of_the_tracks_in_the_folder_that_of_the_video_s_time_is_taken(tmp_path):
    (tmp_path / "a.gpx").write_text(gpx("2024-05-30T12:00:00", 3))
    assert found(video := write_clip(tmp_path / "v.mp4", creation_time="2024-05-31T12:00:10Z"))[0] is None
    (tmp_path / "b.gpx").write_text(gpx(NOON, 60)[:-100])  # cut off
    assert found(video)[0] == 11.5
