"""Keep what is wrong with a worker from being held against the images that it gets."""

from typing import TypeVar

import msgspec

from covimap.nodes.common.options import Options
from covimap.protocol.codec import unpack
from covimap.protocol.errors import BadMessageError
from covimap.protocol.jobs import UnfitError

Kind = TypeVar("Kind", bound=Options)


def read_options(options: msgspec.Raw, kind: type[Kind]) -> Kind:
    try:
        return unpack(options, kind)
    except BadMessageError as error:
        cause = str(error).removeprefix("malformed message: ")
        raise UnfitError(f"this covimap cannot follow the service's options ({cause}); install the same one") from None
