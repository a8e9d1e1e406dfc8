from msgspec.structs import replace

from covimap.nodes.stored.status.summary import read_status
from covimap.protocol.status import StreamStatus
from covimap.tools.terminal.progress import FeedTally, Pace, progress_line


def test_the_total_includes_what_is_still_to_come(stored):
    status = replace(read_status(stored), images=30, registered=18, streams=[])
    status.backlog.update(extraction=2, retrieval=2, matching=10, mapping=10)
    assert FeedTally.of(status, unfed=5) == FeedTally(mapped=20, total=35)
    assert FeedTally.of(replace(status, registered=21), 0).mapped == 21, "never fewer are done than have a pose"

    video = StreamStatus(1, "walk.mp4", False, False, 12, 0, 0, 0, 0, "", "", length=100)
    assert FeedTally.of(replace(status, streams=[video]), 0).total == 118
    assert FeedTally.of(replace(status, streams=[replace(video, ended=True)]), 0).total == 30
    assert FeedTally.of(replace(status, streams=[replace(video, live=True, length=0)]), 0).total is None


def test_the_time_left_follows_the_recent_pace_and_not_the_start_up():
    pace = Pace()
    assert [pace.seconds_left(now, FeedTally(0, 1000)) for now in range(50)] == [None] * 50
    left = [pace.seconds_left(49 + now, FeedTally(4 * now, 1000)) for now in range(1, 11)]
    assert left[0] is None and left[-1] == 240
    left = [pace.seconds_left(59 + now, FeedTally(40 + now, 1000)) for now in range(1, 101)]
    assert left[-1] == 860


def test_the_line():
    assert progress_line(FeedTally(57, 1670), 52, 31) == "57 of 1,670 images done, 52 with a pose; about 30 s left"
    assert progress_line(FeedTally(57, 1670), 52, 4000).endswith("; about 1 h 7 min left")
    assert progress_line(FeedTally(57, None), 52, None) == "57 images done, 52 with a pose"
