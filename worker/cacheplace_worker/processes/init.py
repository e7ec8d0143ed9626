"""The duty of a container's first process, which inherits every orphaned process and has to reap it."""

import os
import signal

_FORWARDED_SIGNALS = {signal.SIGHUP, signal.SIGINT, signal.SIGQUIT, signal.SIGTERM}
# Shells report a death by a signal as this plus the signal's number.
_SIGNAL_STATUS_BASE = 128


def fork_if_pid_1() -> None:
    """As PID 1, return in a child process, and stay behind to reap orphans and to forward signals.

    Reaping in the program itself would take away the exit statuses of the children that it waits for.
    """
    if os.getpid() != 1:
        return
    # They are blocked before the fork, so that none is missed.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _FORWARDED_SIGNALS)
    if not (program := os.fork()):
        os.setsid()  # Otherwise a terminal's Ctrl-C would arrive twice.
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        return
    for number in _FORWARDED_SIGNALS:
        signal.signal(number, lambda received, _: os.kill(program, received))
    signal.pthread_sigmask(signal.SIG_SETMASK, mask)
    while True:
        pid, status = os.wait()
        if pid == program:
            code = os.waitstatus_to_exitcode(status)
            os._exit(code if code >= 0 else _SIGNAL_STATUS_BASE - code)
