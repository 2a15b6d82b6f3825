"""A request to stop, which a signal handler may make."""


class StopRequest:
    """It takes no lock. With a `threading.Event`, a second signal can interrupt the first's `set` and wait for ever."""

    def __init__(self) -> None:
        self._is_set = False

    def set(self) -> None:
        self._is_set = True

    def is_set(self) -> bool:
        return self._is_set
