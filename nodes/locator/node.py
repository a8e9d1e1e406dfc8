"""The locator process: keeps `locate` loaded, so that a running service answers quickly."""

from pathlib import Path

import cv2

from covimap.nodes.stored.localisation.locating import Locator
from covimap.nodes.stored.localisation.options import LocateOptions
from covimap.protocol.bus import LOCATOR, REPEAT_S, Server, endpoint
from covimap.protocol.errors import CovimapError
from covimap.protocol.folder import MapFolder
from covimap.protocol.messages import Locate, Located, Refused, Reply

_REMEMBERED = 64  # answers, since a client that has to wait repeats its request


def main(folder: MapFolder, sockets: Path, options: LocateOptions) -> None:
    cv2.setNumThreads(1)
    server, locator = Server(endpoint(sockets, LOCATOR), Locate), Locator(folder, options)
    answers: dict[tuple[bytes, int], Reply] = {}
    warm = False
    while True:
        warm = warm or locator.warm_up()
        server.socket.poll(None if warm else int(REPEAT_S * 1000))
        for peer, request in server.receive():
            key = peer, request.ticket
            if key not in answers:
                try:
                    answers[key] = Located(request.ticket, locator.locate(request.name, request.data, request.camera))
                except CovimapError as error:
                    answers[key] = Refused(request.ticket, str(error))
            server.send(peer, answers[key])
            if len(answers) > _REMEMBERED:
                del answers[next(iter(answers))]
