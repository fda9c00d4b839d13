"""The command `cnptools report`."""

from argparse import Namespace
from pathlib import Path

import cnptools as cnp
from cnptools.cli.output import show_json, tell
from cnptools.cli.values import HTML, require_kind
from cnptools.disk.paths import is_url
from cnptools.errors import InvalidValueError


def run(options: Namespace) -> int:
    stem = options.file.removesuffix(".root")
    name = stem.rpartition("/")[2] if is_url(stem) else stem
    output = options.output or Path(f"{name}.html")
    require_kind(output, HTML)
    if output.resolve() == Path(options.file).resolve():
        raise InvalidValueError(
            f"-o would replace {output} itself. Choose another name."
        )
    cnp.write_report(output, options.file, overwrite=options.overwrite)
    tell(f"wrote {output}")
    if options.json:
        show_json({"files": [str(output)]})
    return 0
