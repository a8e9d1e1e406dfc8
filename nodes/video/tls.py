"""Open a URL with its server's certificate checked, on the very connection that is then read."""

import re
import socket
import ssl
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import IO, Any
from urllib.parse import urlsplit

import av
from av.container import InputContainer

from covimap.protocol.errors import CovimapError
from covimap.protocol.feeding.sources import redact

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_PORTS = {"https": 443, "rtsps": 322, "rtmps": 443}


class UntrustedError(CovimapError):
    def __init__(self, url: str, other_host: bool) -> None:
        flaw = "is made out to another host" if other_host else "is self-signed, expired or from an unknown authority"
        super().__init__(f"the certificate of {redact(url)} {flaw}")
        self.other_host = other_host


def open_checked(
    url: str, connect: Callable[[dict[str, str]], InputContainer], trusted_file: str, timeout_s: float
) -> InputContainer:
    """Call `connect` with FFmpeg's options for checking the certificate of `url`. Raises UntrustedError.

    The system's authorities are trusted, and those in `trusted_file`. A server whose own certificate is in that file
    is trusted under any name, since a camera seldom knows the address that it is reached by.
    """
    named = _read_certificates(trusted_file) if trusted_file else []
    # FFmpeg's TLS library would look for the authorities where the system that built it kept them.
    system = ssl.get_default_verify_paths().cafile
    authorities = _bundle(system, *named) if named else system
    try:
        with _reporting_bad_certificate(url):
            return connect({"tls_verify": "1"} | ({"ca_file": authorities} if authorities else {}))
    except UntrustedError as error:
        if not (named and error.other_host and (own := _own_certificate(url, named, timeout_s))):
            raise
    certificate, host = own
    with _reporting_bad_certificate(url):
        return connect({"tls_verify": "1", "ca_file": _bundle(None, certificate), "verifyhost": host})


@contextmanager
def _reporting_bad_certificate(url: str) -> Iterator[None]:
    """Raise UntrustedError for a bad certificate. FFmpeg's error is a bare EIO, so only its log tells the cause."""
    level = av.logging.get_level()
    av.logging.set_level(av.logging.ERROR)
    av.logging.set_skip_repeated(False)
    try:
        with av.logging.Capture() as lines:
            yield
    except OSError:
        if complaints := [text for _, source, text in lines if source == "tls" and "certificate" in text]:
            raise UntrustedError(url, "hostname" in complaints[0]) from None
        raise
    finally:
        av.logging.set_level(level)


def _read_certificates(path: str) -> list[str]:
    """Return the certificates of a PEM or DER file, as PEM."""
    try:
        data = Path(path).read_bytes()
        found = [ssl.PEM_cert_to_DER_cert(text) for text in _PEM.findall(data.decode("latin-1"))] or [data]
        ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).load_verify_locations(cadata=b"".join(found))
    except (ssl.SSLError, ValueError):
        raise CovimapError(f"tracking.trusted_certificate: {path} holds no certificate in PEM or DER") from None
    except OSError as error:
        raise CovimapError(f"tracking.trusted_certificate: {path} cannot be read: {error.strerror}") from None
    return [ssl.DER_cert_to_PEM_cert(der) for der in found]


def _bundle(system: str | None, *certificates: str) -> str:
    return f"/dev/fd/{_bundle_file(system, certificates).fileno()}"


@cache
def _bundle_file(system: str | None, certificates: tuple[str, ...]) -> IO[bytes]:
    """Write a CA bundle that lasts as long as the process: FFmpeg reads it at each seek, and a kill leaves no file."""
    file = tempfile.TemporaryFile(buffering=0)  # noqa: SIM115
    file.write("".join(certificates).encode() + (Path(system).read_bytes() if system else b""))
    file.seek(0)
    return file


def _own_certificate(url: str, named: list[str], timeout_s: float) -> tuple[str, str] | None:
    """Return the server's certificate and a host that it is made out to, if it is one of `named`."""
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    context.check_hostname, context.verify_flags = False, ssl.VERIFY_X509_PARTIAL_CHAIN
    context.load_verify_locations(cadata="".join(named))
    try:
        parts = urlsplit(redact(url))
        address = parts.hostname, parts.port or _PORTS[parts.scheme]
        with (
            socket.create_connection(address, timeout_s) as plain,
            context.wrap_socket(plain, server_hostname=parts.hostname) as peer,
        ):
            certificate = ssl.DER_cert_to_PEM_cert(peer.getpeercert(binary_form=True) or b"")
            fields: dict[str, Any] = peer.getpeercert() or {}
    except (OSError, ValueError, KeyError):
        return None
    names = [*fields.get("subjectAltName", ()), *(pair for part in fields.get("subject", ()) for pair in part)]
    hosts = [value for kind, value in names if kind in ("DNS", "IP Address", "commonName")]
    return (certificate, hosts[0]) if hosts and certificate in named else None
