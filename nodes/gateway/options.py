"""Options of the gateway."""

from typing import Annotated

import msgspec

from covimap.nodes.sfm.common.options import Count, Options, Positive

DEFAULT_PORT = 8080
CONTRIBUTOR_VARIABLE, ADMIN_VARIABLE = "COVIMAP_CONTRIBUTOR_TOKEN", "COVIMAP_ADMIN_TOKEN"


class GatewayOptions(Options, frozen=True):
    enabled: bool = True
    host: str = "127.0.0.1"
    port: Annotated[int, msgspec.Meta(ge=0, le=65535)] = 0  # 0: the default port, or a free one if that is taken
    contributor_token: str = ""
    admin_token: str = ""
    public_url: str = ""  # where a proxy serves the pages, as in https://maps.example/abbey/
    approval: bool = False  # a contributor's uploads wait until the admin takes them
    licence: str = ""  # that contributors must accept, such as "CC BY 4.0"
    quota_files: Count = 5000  # of each invited contributor
    quota_mb: Count = 50_000
    max_body_mb: Count = 16_384  # forty minutes of a phone's 4K video
    max_photo_mb: Annotated[int, msgspec.Meta(ge=1, le=512)] = 256
    max_files: Count = 2000  # in one request
    max_backlog: Count = 2000  # accepted images that the mapper has yet to reach
    max_videos: Count = 20  # uploaded, and not yet read to the end
    max_uploads: Count = 64  # requests at a time
    min_free_mb: Count = 256  # of the map's disk, which uploads leave alone
    stall_s: Positive = 60.0  # without a sign of life, after which a node is unhealthy or an upload is dropped

    def __post_init__(self) -> None:
        if self.public_url and not self.public_url.startswith(("http://", "https://")):
            raise ValueError("`public_url` must begin with https:// or http://")
