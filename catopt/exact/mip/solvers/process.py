"""A child Python process that exchanges pickled messages with its parent.

The messages have pipes of their own. The standard streams will not do: a `sitecustomize` can print
before any of our code runs, and libraries print from C whatever they are told.
"""

import faulthandler
import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, NamedTuple

Send = Callable[[Any], None]

_TAIL_BYTES = 2_000
_LAUNCH = (
    "import sys; sys.path[:] = sys.argv[4:]; "
    f"from {__name__} import serve; from importlib import import_module; "
    "serve(import_module(sys.argv[1]).main, int(sys.argv[2]), int(sys.argv[3]))"
)


class Died(NamedTuple):
    """The last thing in a child's inbox."""

    code: int
    stderr: str  # the end of it

    def __str__(self) -> str:
        said = f". Its error output ends:\n{self.stderr}" if self.stderr else ""
        return f"died with the exit code {self.code}{said}"


class _Surroundings(NamedTuple):
    """What a child takes from its parent when it starts, and keeps."""

    variables: dict[str, str]
    folder: str | None
    path: list[str]

    @classmethod
    def present(cls) -> "_Surroundings":
        try:
            folder = os.getcwd()
        except OSError:  # it has been deleted
            folder = None
        return cls(dict(os.environ), folder, list(map(str, sys.path)))


class Child:
    """Runs `main(inbox, send)` of a module. Raises OSError if the process cannot be started."""

    def __init__(self, module: str) -> None:
        self._surroundings = surroundings = _Surroundings.present()
        (their_input, requests), (replies, their_output) = _pipe(), _pipe()
        try:
            handles, options = _inherited([their_input, their_output])
            self.process = subprocess.Popen(
                [sys.executable, "-c", _LAUNCH, module, *map(str, handles), *surroundings.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.PIPE,
                env=surroundings.variables,
                start_new_session=True,
                **options,
            )
        except OSError:
            os.close(requests)
            os.close(replies)
            raise
        finally:
            os.close(their_input)
            os.close(their_output)
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._outbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.send: Send = self._outbox.put
        self._tail = b""
        # Pipes block, so the caller's thread, which keeps the time, touches none of them.
        self._stderr_reader = _in_background(self._read_stderr)
        _in_background(self._read, replies)
        _in_background(self._write, requests)

    @property
    def is_reusable(self) -> bool:
        """Whether it lives, and has the environment that a new child would be given."""
        return self.process.poll() is None and self._surroundings == _Surroundings.present()

    def kill(self) -> None:
        self.process.kill()
        self.send(self)  # ends the writing thread

    def _read(self, descriptor: int) -> None:
        with open(descriptor, "rb") as pipe:
            _read_messages(pipe, self.inbox.put)
        code = self.process.wait()
        self._stderr_reader.join(1)  # a process that the child started may hold the stream open
        self.inbox.put(Died(code, self._tail.decode(errors="replace").strip()))

    def _write(self, descriptor: int) -> None:
        with suppress(OSError), open(descriptor, "wb") as pipe:
            for message in iter(self._outbox.get, self):
                _write_message(pipe, message)

    def _read_stderr(self) -> None:
        assert self.process.stderr is not None
        with self.process.stderr as pipe:
            while chunk := os.read(pipe.fileno(), 1 << 16):
                self._tail = (self._tail + chunk)[-_TAIL_BYTES:]


def serve(main: Callable[["queue.SimpleQueue[Any]", Send], None], *handles: int) -> None:
    """The child's side. It ends when the parent does."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to answer
    faulthandler.enable(all_threads=False)
    requests, replies = map(_descriptor, handles)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pipe, lock = os.fdopen(replies, "wb"), threading.Lock()

    def listen() -> None:
        _read_messages(os.fdopen(requests, "rb"), inbox.put)
        os._exit(0)  # the parent has gone, and `main` may be deep in its work

    def send(message: Any) -> None:
        with lock:
            _write_message(pipe, message)

    _in_background(listen)
    main(inbox, send)


def _in_background(target: Callable[..., None], *arguments: Any) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, daemon=True)
    thread.start()
    return thread


def _read_messages(stream: IO[bytes], receive: Send) -> None:
    """Pass on each message, until the other process closes the pipe or dies."""
    while True:
        try:
            message = pickle.load(stream)
        except (EOFError, OSError, ValueError, pickle.UnpicklingError):
            return
        receive(message)


def _write_message(stream: IO[bytes], message: Any) -> None:
    stream.write(pickle.dumps(message))
    stream.flush()


def _pipe() -> tuple[int, int]:
    """A pipe that does not take the number of a standard stream which the parent has closed."""
    low: list[int] = []
    while min(ends := os.pipe()) <= 2:
        low += ends
    for descriptor in low:
        os.close(descriptor)
    return ends


def _inherited(descriptors: list[int]) -> tuple[list[int], dict[str, Any]]:
    """The numbers by which a child knows these files, and what `Popen` needs to pass them on."""
    if sys.platform == "win32":
        import msvcrt

        handles = list(map(msvcrt.get_osfhandle, descriptors))
        for handle in handles:
            os.set_handle_inheritable(handle, True)
        startup = subprocess.STARTUPINFO(lpAttributeList={"handle_list": handles})
        return handles, {"startupinfo": startup}
    return descriptors, {"pass_fds": descriptors}


def _descriptor(handle: int) -> int:
    if sys.platform == "win32":
        import msvcrt

        handle = msvcrt.open_osfhandle(handle, 0)
    os.set_inheritable(handle, False)  # or the child's own children would keep the pipe open
    return handle
