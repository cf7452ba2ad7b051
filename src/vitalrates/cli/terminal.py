"""A reader that goes away costs no files, and Ctrl-C is heard at once."""

import os
import signal
import socket
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stderr, redirect_stdout, suppress
from typing import Any

from vitalrates.core import activity, files
from vitalrates.results.tables import printable

INTERRUPTED = 130
advice = ""  # what the running command wants said if it is stopped


class _Stream:
    """Keeps a failure to print for the end, so that the command goes on to write its files."""

    def __init__(self, stream: Any) -> None:
        self._stream = stream
        self.error: OSError | None = None

    def _try(self, method: str, *arguments: Any) -> None:
        try:
            if self._stream is not None and self.error is None:
                getattr(self._stream, method)(*arguments)
        except OSError as error:
            self.error = error
            with suppress(OSError):  # or Python would try again as it exits
                os.dup2(os.open(os.devnull, os.O_WRONLY), self._stream.fileno())

    def write(self, text: str) -> int:
        encoding = getattr(self._stream, "encoding", None) or "utf-8"
        self._try("write", text.encode(encoding, "backslashreplace").decode(encoding))
        return len(text)

    def flush(self) -> None:
        self._try("flush")

    def isatty(self) -> bool:
        return self._stream is not None and self._stream.isatty()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


@contextmanager
def forgiving_output() -> Iterator[_Stream]:
    """It gives the standard output, whose `error` says whether all was printed."""
    with redirect_stdout(_Stream(sys.stdout)) as out, redirect_stderr(_Stream(sys.stderr)):
        try:
            yield out
        finally:
            out.flush()


@contextmanager
def heartbeat(first: float = 5.0) -> Iterator[None]:
    """Say what is going on after `first` seconds. A log file then hears at doubling times."""
    is_over, stream = threading.Event(), sys.stderr

    def beat() -> None:
        began, pause = time.monotonic(), first
        while not is_over.wait(pause):
            waited = time.monotonic() - began
            with suppress(OSError, ValueError):
                if text := activity.current():
                    stream.write(f"After {waited:.0f} s: {text}.\n")
                pause = first if stream.isatty() else waited

    thread = threading.Thread(target=beat, daemon=True)
    if stream is not None:
        thread.start()
    try:
        yield
    finally:
        is_over.set()


def stopped() -> str:
    return printable(f"Stopped. {advice}".strip())


def leave_on_interrupt() -> None:
    """From a thread, as the main one hears nothing while it compiles, and an import or a
    collection of garbage can swallow a `KeyboardInterrupt`."""
    if signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        return
    listener, bell = socket.socketpair()
    bell.setblocking(False)

    def wait() -> None:
        with listener, bell:
            while listener.recv(1)[0] != signal.SIGINT:
                pass
            for draft in list(files.unfinished):
                with suppress(OSError):
                    draft.unlink()
            cursor = "\x1b[?25h\n" * os.isatty(2)  # a progress bar hides it
            with suppress(OSError):
                os.write(2, f"{cursor}{stopped()}\n".encode())
            os._exit(INTERRUPTED)

    def restore() -> None:
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGINT, signal.default_int_handler)

    signal.set_wakeup_fd(bell.fileno())
    signal.signal(signal.SIGINT, lambda *_: None)
    if hasattr(os, "register_at_fork"):  # a child has no such thread
        os.register_at_fork(after_in_child=restore)
    threading.Thread(target=wait, daemon=True).start()
