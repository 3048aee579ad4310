"""Arguments in, one library call, text out."""

import logging
import os
import sys
from collections.abc import Sequence

from opf_ray.cli.parser import build_parser
from opf_ray.common.errors import InputError, log

REFUSED, FAILED = 2, 1


def main(arguments: Sequence[str] | None = None) -> int:
    given = list(sys.argv[1:] if arguments is None else arguments)
    notes = logging.StreamHandler()
    notes.setFormatter(logging.Formatter("note: %(message)s"))
    log.addHandler(notes)
    log.propagate = False
    try:
        parsed = build_parser().parse_args(given)
        from opf_ray.cli import commands

        return getattr(commands, parsed.command)(parsed) or 0
    except (Exception, KeyboardInterrupt) as error:
        if "--debug" in given:
            import traceback

            traceback.print_exc()
        cause = getattr(error, "cause", error)  # Ray wraps what a worker raised
        refused = isinstance(cause, InputError)
        print(f"opf-ray: {_explain(cause if refused else error)}", file=sys.stderr)
        return REFUSED if refused else FAILED
    finally:
        log.removeHandler(notes)
        log.propagate = True


def _explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted; --resume continues from what was finished"
    text = " ".join(str(error).split())
    if isinstance(error, InputError):
        return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    if isinstance(error, OSError) and error.errno:
        return f"{os.strerror(error.errno)}: {error.filename or text}"
    return f"{type(error).__name__}: {text[-400:]} (--debug shows the traceback)"
