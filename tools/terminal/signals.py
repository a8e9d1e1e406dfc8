"""End a command cleanly on Ctrl-C, SIGTERM or a closed terminal."""

import signal

from covimap.launch.glog import keep_sigterm


class Stopped(BaseException):
    """Raised in the main thread by a signal."""


def stop_on_signals() -> None:
    def stop(*_: object) -> None:
        for number in numbers:  # a second signal must not cut the clean-up short
            signal.signal(number, signal.SIG_IGN)
        raise Stopped

    keep_sigterm()
    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as under nohup
        numbers.append(signal.SIGHUP)
    for number in numbers:
        signal.signal(number, stop)
