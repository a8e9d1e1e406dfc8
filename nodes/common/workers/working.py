"""Keep what is wrong with a worker from being held against the images that it gets."""

from collections.abc import Callable
from typing import Any, TypeVar

import msgspec

from covimap.nodes.common.options import Options
from covimap.protocol.codec import unpack
from covimap.protocol.errors import BadMessageError, CovimapError
from covimap.protocol.jobs import serve
from covimap.protocol.messages import Result

Kind = TypeVar("Kind", bound=Options)


class UnfitError(Exception):
    """This worker cannot do any of the service's jobs. A CovimapError would be the result of the one in hand."""


def read_options(options: msgspec.Raw, kind: type[Kind]) -> Kind:
    try:
        return unpack(options, kind)
    except BadMessageError as error:
        cause = str(error).removeprefix("malformed message: ")
        raise UnfitError(f"this covimap cannot follow the service's options ({cause}); install the same one") from None


def serve_while_fit(address: str, name: str, perform: Callable[[Any], Result]) -> None:
    try:
        serve(address, name, perform)
    except UnfitError as error:
        raise CovimapError(f"{name}: {error}") from None
