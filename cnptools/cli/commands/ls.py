"""The command `cnptools ls`."""

from argparse import Namespace
from dataclasses import asdict

import cnptools as cnp
from cnptools.cli.output import show, show_json


def run(options: Namespace) -> int:
    contents = cnp.list_root(options.file)
    if options.json:
        show_json(asdict(contents))
    else:
        show(contents)
    return 0
