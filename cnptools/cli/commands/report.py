"""The command `cnptools report`."""

from argparse import Namespace
from pathlib import Path

import cnptools as cnp
from cnptools.cli.output import show_json, tell
from cnptools.errors import InvalidValueError


def run(options: Namespace) -> int:
    stem = options.file.removesuffix(".root")
    output = options.output or Path(
        f"{stem.rpartition('/')[2] if '://' in stem else stem}.html"
    )
    is_input = output.resolve() == Path(options.file).resolve()
    if is_input or output.suffix.lower() in (".root", ".py", ".pdf"):
        raise InvalidValueError(
            f"A report is an HTML file, so {output} is the wrong name for it. Use OUT.html."
        )
    cnp.write_report(output, options.file, overwrite=options.overwrite)
    tell(f"wrote {output}")
    if options.json:
        show_json({"files": [str(output)]})
    return 0
