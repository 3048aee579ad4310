"""Arguments in, one library call, text out."""

import logging
import os
import select
import signal
import sys
from collections.abc import Sequence

from opf_ray.cli.parser import build_parser
from opf_ray.common.errors import WARNING, InputError, log, printable, require
from opf_ray.common.interrupts import Terminated, ended_by_sigterm, is_abandoned_call_running

REFUSED, FAILED = 2, 1
TERMINATED = 128 + signal.SIGTERM  # what a shell reports of a process that the signal ends
STANDARD_OUTPUT = 1
NEEDS: dict[str, tuple[str, ...]] = dict.fromkeys(
    ("train", "tune", "evaluate", "reproduce"), ("torch", "ray")
)
NEEDS |= {"label": ("ray",), "submit": ("ray",), "export": ("torch",)}


class _ToStandardError(logging.Handler):
    """Looks the stream up each time, as a progress bar replaces it to keep lines above itself."""

    def emit(self, record: logging.LogRecord) -> None:
        text = printable(record.getMessage())
        print(text if text.startswith(WARNING) else f"note: {text}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    given = list(sys.argv[1:] if arguments is None else arguments)
    notes, can_resume = _ToStandardError(), False
    log.addHandler(notes)
    log.propagate = False
    try:
        parsed = build_parser().parse_args(given)
        can_resume = hasattr(parsed, "resume") and (
            parsed.command not in ("solve", "check", "capacity") or bool(parsed.address)
        )
        require(*NEEDS.get(parsed.command, ()))
        from opf_ray.cli import commands

        with ended_by_sigterm():
            status = getattr(commands, parsed.command)(parsed) or 0
        print(end="", flush=True)  # so that a closed pipe shows here, and not at exit
        return status
    except (Exception, KeyboardInterrupt) as error:
        if isinstance(error, BrokenPipeError) and _drop_output_if_unread():
            return FAILED
        if "--debug" in given:
            import traceback

            traceback.print_exc()
        cause = getattr(error, "cause", error)  # Ray wraps what a worker raised
        refused = isinstance(cause, InputError)
        hint = "; --resume continues from what was finished"
        hint *= can_resume and isinstance(error, KeyboardInterrupt)
        print(
            f"opf-ray: {_explain(cause if refused else error)}{hint}", file=sys.stderr, flush=True
        )
        status = TERMINATED if isinstance(error, Terminated) else REFUSED if refused else FAILED
        if arguments is None and is_abandoned_call_running():
            os._exit(status)
        return status
    finally:
        log.removeHandler(notes)
        log.propagate = True


def _drop_output_if_unread() -> bool:
    """Whether the reader of standard output has left, as `head` does. That needs no message."""
    if not hasattr(select, "poll"):
        return False
    poll = select.poll()
    poll.register(STANDARD_OUTPUT, select.POLLERR)
    if has_left := bool(poll.poll(0)):
        os.dup2(os.open(os.devnull, os.O_WRONLY), STANDARD_OUTPUT)
    return has_left


def _explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "terminated" if isinstance(error, Terminated) else "interrupted"
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return printable(text)
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}: {error.filename or text}"
    return f"{type(error).__name__}: {text[-400:]} (--debug shows the traceback)"
