"""Run a command, and turn what goes wrong into a message and an exit status."""

import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor
from importlib import import_module

from cnptools.cli.output import tell
from cnptools.cli.parser import parser
from cnptools.cli.script import explain
from cnptools.errors import CnpError

_BAD_INPUT, _OTHER_ERROR, _INTERRUPTED = 2, 3, 130


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A batch job's locale may have no Greek letters.
        sys.stdout.reconfigure(errors="backslashreplace")
    given = list(sys.argv[1:] if arguments is None else arguments)
    options = parser().parse_args(given)
    options.arguments, options.warnings = given, []

    def show_warning(message: object, *_: object) -> None:
        options.warnings.append(str(message))
        tell(f"warning: {message}")

    # The user's file may change the folder.
    script = options.analysis.resolve() if "analysis" in options else None
    with warnings.catch_warnings():
        warnings.showwarning = show_warning  # type: ignore[assignment]
        try:
            command = import_module(f"cnptools.cli.commands.{options.command}")
            return int(command.run(options))
        except KeyboardInterrupt as error:
            tell(_with_notes("error: Interrupted.", error))
            return _INTERRUPTED
        # The user's prediction may call sys.exit, which must not pass for a success.
        except (Exception, SystemExit) as error:
            explanation = script and explain(error, script)
            if explanation or isinstance(error, CnpError | SystemExit):
                tell(_with_notes(f"error: {explanation or error}", error))
                return _BAD_INPUT
            if isinstance(error, MemoryError | BrokenExecutor):
                tell(_with_notes(f"error: {type(error).__name__}: {error}", error))
            else:
                traceback.print_exc()
            return _OTHER_ERROR


def _with_notes(text: str, error: BaseException) -> str:
    return "\n".join([text, *getattr(error, "__notes__", ())])
