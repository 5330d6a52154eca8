"""SIGTERM and SIGHUP end a command as tidily as Ctrl-C does, and end one that hangs too."""

import os
import signal
import socket
import sys
import threading

_PATIENCE_S = 3.0
"""For the event loop to take the signal. After that, whatever keeps it is interrupted."""
_LAST_PATIENCE_S = 5.0
"""For native code to return, which no interrupt reaches. The run folder opens even so."""
_INTERRUPTED = 130


def stop_on_signals() -> None:
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's `&` ignores it
    taken, numbers = threading.Event(), []

    def interrupt(*_: object) -> None:
        try:
            sys.modules["asyncio"].get_running_loop().call_soon_threadsafe(taken.set)
        except (KeyError, AttributeError, RuntimeError):  # there is no loop to wait for
            taken.set()
        signal.raise_signal(signal.SIGINT)

    for name in ("SIGTERM", "SIGHUP"):
        if (number := getattr(signal, name, None)) and signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, interrupt)
            numbers.append(number)
    if sys.platform != "win32":  # there, no other process can send them
        _insist(numbers, taken)


def _insist(numbers: list[int], taken: threading.Event) -> None:
    """A thread hears of the signal through a socket, since a handler waits for the main thread."""
    heard, told = socket.socketpair()
    told.setblocking(False)
    signal.set_wakeup_fd(told.detach(), warn_on_full_buffer=False)

    def watch(main_thread: int) -> None:
        with heard:
            while heard.recv(1)[0] not in numbers:
                pass
            if not taken.wait(_PATIENCE_S):
                signal.pthread_kill(main_thread, signal.SIGINT)  # as a second Ctrl-C
                if not taken.wait(_LAST_PATIENCE_S):
                    os._exit(_INTERRUPTED)
            while heard.recv(64):  # a closed socket would make each further signal an error
                pass

    def leave_to_the_fork() -> None:
        signal.set_wakeup_fd(-1)
        for number in numbers:
            signal.signal(number, signal.SIG_DFL)

    os.register_at_fork(after_in_child=leave_to_the_fork)
    threading.Thread(target=watch, args=(threading.get_ident(),), daemon=True).start()
