import shutil
import ssl
import subprocess
from contextlib import closing

import av
import pytest

from covimap.nodes.video.decoding import Video
from covimap.nodes.video.opening import Trust
from covimap.protocol.client import Client
from covimap.protocol.errors import CovimapError
from covimap.protocol.messages import VideoSource
from tests.cameras.rtmp import Rtmp
from tests.cameras.rtsp import Rtsp
from tests.cameras.web import END, Endless, Files, Hls, Mjpeg, playlist
from tests.support import covimap, lean_launch, service, until, write_video

KINDS = [Mjpeg, Hls, Rtsp, Rtmp]


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    """NAME.crt is a certificate, and NAME.pem the same with its key."""
    if not shutil.which("openssl"):
        pytest.skip("making certificates needs the openssl command")
    folder = tmp_path_factory.mktemp("keys")
    signed = "-CA authority.crt -CAkey authority.key -addext basicConstraints=CA:FALSE"
    for name, more in {
        "authority": "",
        "own": "-addext subjectAltName=IP:127.0.0.1",
        "factory": "",
        "signed": f"-addext subjectAltName=IP:127.0.0.1 {signed}",
        "elsewhere": f"-addext subjectAltName=DNS:camera.example {signed}",
    }.items():
        command = f"req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} {more}"
        command += f" -keyout {name}.key -out {name}.crt"
        subprocess.run(["openssl", *command.split()], cwd=folder, check=True, capture_output=True)
        (folder / f"{name}.pem").write_text("".join((folder / f"{name}.{end}").read_text() for end in ("crt", "key")))
    return folder


@pytest.fixture(scope="module")
def segment(frames, tmp_path_factory):
    write_video(path := tmp_path_factory.mktemp("segment") / "0.ts", frames[:10], rate=10)
    return path.read_bytes()


def opened(url, certificate="", refuse=False):
    return closing(Video(VideoSource("url", url.encode(), "camera"), 60, Trust(str(certificate), refuse)))


def warning(url, certificate="", refuse=False):
    with opened(url, certificate, refuse) as video:
        assert next(video.pictures()).size == (160, 120)
        return video.tls_warning


@pytest.mark.parametrize("kind", KINDS)
def test_a_self_signed_camera_is_warned_of_or_refused_until_it_is_named(kind, frames, keys):
    with kind(frames, rate=100, certificate=keys / "own.pem") as camera:
        assert "is self-signed" in (text := warning(camera.url)) and "hunter2" not in text
        for other in ("", keys / "factory.crt"):
            with pytest.raises(CovimapError, match=r"certificate of \w+s://127.0.0.1.* is self-signed"):
                warning(camera.url, other, refuse=True)
        assert warning(camera.url, keys / "own.crt", refuse=True) == warning(camera.url, keys / "own.pem") == ""


@pytest.mark.parametrize("kind", KINDS)
def test_a_cameras_own_certificate_is_trusted_under_any_name(kind, frames, keys):
    with kind(frames, rate=100, certificate=keys / "factory.pem") as camera:
        assert warning(camera.url, keys / "factory.crt", refuse=True) == ""


def test_an_authority_vouches_only_for_the_host_that_it_names(frames, keys):
    with Mjpeg(frames, certificate=keys / "signed.pem") as camera:
        assert warning(camera.url, keys / "authority.crt") == ""
    with Mjpeg(frames, certificate=keys / "elsewhere.pem") as camera:
        assert "made out to another host" in warning(camera.url, keys / "authority.crt")
        assert warning(camera.url, keys / "elsewhere.crt") == ""


def test_the_systems_authorities_count_beside_a_named_certificate(frames, keys, monkeypatch):
    monkeypatch.setenv("SSL_CERT_FILE", str(keys / "authority.crt"))
    with Mjpeg(frames, certificate=keys / "signed.pem") as camera:
        assert warning(camera.url) == warning(camera.url, keys / "own.crt") == ""


def test_a_named_file_is_pem_or_der_or_an_error(frames, keys, tmp_path):
    (tmp_path / "own.cer").write_bytes(ssl.PEM_cert_to_DER_cert((keys / "own.crt").read_text()))
    with Mjpeg(frames, certificate=keys / "own.pem") as camera:
        assert warning(camera.url, tmp_path / "own.cer") == ""
        for name, cause in [("own.key", "holds no certificate"), ("absent", "cannot be read")]:
            with pytest.raises(CovimapError, match=f"{name} {cause}"):
                warning(camera.url, keys / name)


@pytest.mark.parametrize("path", ["/moved", "/first.m3u8", "/second.m3u8"])
def test_refusing_covers_what_a_trusted_server_points_to(path, segment, keys):
    with Files({"/0.ts": segment}, certificate=keys / "factory.pem") as stranger:
        far = f"{stranger.root}/0.ts"
        files = {"/0.ts": segment, "/moved": far, "/first.m3u8": playlist([far]) + END}
        files["/second.m3u8"] = playlist(["0.ts", far]) + END
        with Files(files, certificate=keys / "own.pem") as server:
            try:
                with opened(server.root + path, keys / "own.crt", refuse=True) as video:
                    list(video.pictures())
                    cause = video.damage
            except CovimapError as error:
                cause = str(error)
    assert "is self-signed" in cause
    assert not stranger.asked


@pytest.mark.parametrize("layout", [{"hls_enc": "1"}, {"hls_segment_type": "fmp4"}], ids=["encrypted", "fragments"])
def test_a_playlist_of_any_layout_is_read_while_refusing(layout, frames, keys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_video("a.m3u8", frames, muxer={"hls_time": "1", "hls_list_size": "0", "master_pl_name": "all.m3u8"} | layout)
    files = {f"/{path.name}": path.read_bytes() for path in tmp_path.iterdir()}
    with (
        Files(files, certificate=keys / "own.pem") as server,
        opened(f"{server.root}/all.m3u8", keys / "own.crt", refuse=True) as video,
    ):
        assert (len(list(video.pictures())), video.damage, video.live) == (60, "", False)
    assert av.logging.get_level() is None


def test_an_endless_stream_of_an_odd_format_is_not_read_as_a_playlist(frames):
    with Endless(frames) as camera:
        camera.layout = "nut"
        with pytest.raises(CovimapError, match="cannot open"):
            warning(camera.url, refuse=True)


def test_the_warning_stays_on_the_stream_and_the_launch_options_end_it(frames, keys, tmp_path):
    folder = tmp_path / "a.map"
    shutil.copy(keys / "own.crt", tmp_path)
    with Rtsp(frames, certificate=keys / "own.pem") as camera, Mjpeg(frames, certificate=keys / "signed.pem") as other:
        with service(folder, lean_launch(tmp_path)), Client(folder) as client:
            assert "is self-signed" in covimap("feed", camera.url, "--map", folder).stderr
            until(lambda: client.status().streams[0].frames)
            assert "is self-signed" in client.status().streams[0].warning
        options = '[tracking]\nrefuse_untrusted = true\ntrusted_certificate = "own.crt"'
        with service(folder, lean_launch(tmp_path, options)), Client(folder) as client:
            trusted, refused = client.feed(camera.url, other.url)
            until(lambda: not client.status().streams[0].warning)
    assert (trusted.outcome, trusted.cause, refused.outcome) == ("accepted", "", "rejected")
    assert "unknown authority" in refused.cause
