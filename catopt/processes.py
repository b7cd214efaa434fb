"""A child Python process that exchanges pickled messages with its parent.

The messages have pipes of their own. The standard streams will not do: a `sitecustomize` can print
before any of our code runs, and libraries print from C whatever they are told.
"""

import faulthandler
import os
import pickle
import queue
import shutil
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import IO, Any, NamedTuple

Send = Callable[[Any], None]

_TAIL_BYTES = 8_000
_LAUNCH = (
    "import sys; sys.path[:] = sys.argv[4:]; "
    f"from {__name__} import serve; from importlib import import_module; "
    "serve(import_module(sys.argv[1]).main, int(sys.argv[2]), int(sys.argv[3]))"
)
# Waits for its input to close, which the death of the process that holds the other end does too.
_GUARD = 'trap "" HUP INT TERM; read line; kill -s KILL -- "-$1"; rm -rf -- "$2" || rm -rf -- "$2"'


class Died(NamedTuple):
    """The last thing in a child's inbox."""

    code: int
    output: str  # the end of what it printed

    def __str__(self) -> str:
        said = f". Its output ends:\n{self.output[-2000:]}" if self.output else ""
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
    """Runs `main(inbox, send)` of a module. Raises OSError if the process cannot be started.

    `variables` are added to its environment.
    """

    def __init__(self, module: str, variables: dict[str, str] | None = None) -> None:
        self._surroundings = surroundings = _Surroundings.present()
        (their_input, requests), (replies, their_output) = _pipe(), _pipe()
        try:
            handles, options = _inherited([their_input, their_output])
            self.process = subprocess.Popen(
                [sys.executable, "-c", _LAUNCH, module, *map(str, handles), *surroundings.path],
                stdin=subprocess.DEVNULL,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                env=surroundings.variables | (variables or {}),
                # Out of Ctrl-C's reach: a solver would catch it, and pass off its work as finished.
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
        self._output_reader = _in_background(self._read_output)
        _in_background(self._read, replies)
        _in_background(self._write, requests)

    @property
    def is_reusable(self) -> bool:
        """Whether it lives, and has the environment that a new child would be given."""
        return self.process.poll() is None and self._surroundings == _Surroundings.present()

    def forget_output(self) -> None:
        self._tail = b""

    def kill(self) -> None:
        """End it, with any process that it started."""
        if self.process.poll() is None:
            _kill_group(self.process.pid)
        self.process.kill()
        self.send(self)  # ends the writing thread

    def _read(self, descriptor: int) -> None:
        with open(descriptor, "rb") as pipe:
            _read_messages(pipe, self.inbox.put)
        with suppress(subprocess.TimeoutExpired):
            self.process.wait(5)
        self.kill()  # it may have closed the pipe and lived on
        code = self.process.wait()
        _kill_group(self.process.pid)  # what it started, if it was killed from outside
        self._output_reader.join(1)  # a process that the child started may hold the stream open
        self.inbox.put(Died(code, self._tail.decode(errors="replace").strip()))

    def _write(self, descriptor: int) -> None:
        with suppress(OSError), open(descriptor, "wb") as pipe:
            for message in iter(self._outbox.get, self):
                _write_message(pipe, message)

    def _read_output(self) -> None:
        assert self.process.stdout is not None
        with self.process.stdout as pipe:
            while chunk := os.read(pipe.fileno(), 1 << 16):
                self._tail = (self._tail + chunk)[-_TAIL_BYTES:]


def serve(main: Callable[["queue.SimpleQueue[Any]", Send], None], *handles: int) -> None:
    """The child's side. It ends when the parent does."""
    if sys.platform == "win32":  # which has no sessions to keep Ctrl-C away
        signal.signal(signal.SIGINT, signal.SIG_IGN)
    faulthandler.enable(all_threads=False)
    requests, replies = map(_descriptor, handles)
    inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
    pipe, lock = os.fdopen(replies, "wb"), threading.Lock()

    def listen() -> None:
        _read_messages(os.fdopen(requests, "rb"), inbox.put)
        # The parent has gone, perhaps by kill -9, and `main` may be deep in its work.
        _kill_group(os.getpid())
        os._exit(0)

    def send(message: Any) -> None:
        with lock:
            _write_message(pipe, message)

    _in_background(listen)
    main(inbox, send)


@contextmanager
def guarded_folder(path: str) -> Iterator[None]:
    """For a child: a folder for the programs that it runs, which outlives neither it nor the block.

    No process can tidy up after its own SIGKILL, and the parent may be killed with it. So a shell
    stands by, to end the programs and remove the folder.
    """
    guard = None
    with suppress(OSError):  # with no shell, as on Windows, it is left to the parent
        guard = subprocess.Popen(
            ["/bin/sh", "-c", _GUARD, "guard", str(os.getpid()), path],
            stdin=subprocess.PIPE,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
    try:
        os.mkdir(path, 0o700)
        yield
    finally:
        shutil.rmtree(path, ignore_errors=True)
        if guard is not None:
            guard.kill()
            guard.wait()
            guard.communicate()  # closes its input, which is safe only now


def signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:
        return f"signal {number}"


def _kill_group(leader: int) -> None:
    if hasattr(os, "killpg"):
        with suppress(OSError):
            os.killpg(leader, signal.SIGKILL)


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
