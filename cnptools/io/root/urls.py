"""Find the file that a URL names."""

import os
import re
import shutil
import tempfile
from contextlib import ExitStack
from http import HTTPStatus
from pathlib import Path
from typing import IO
from urllib.error import HTTPError
from urllib.parse import quote
from urllib.request import Request, url2pathname, urlopen

from cnptools.disk.paths import as_path

_TIMEOUT_SECONDS = 30
_LOCAL = re.compile(r"(?:file|local)://(?:localhost(?=/))?(.*)", re.DOTALL)
_TOTAL = re.compile(r"bytes 0-\d+/(\d+)")
_MARK = b"root"
# Those that have a meaning in a URL, or that are encoded already.
_KEPT_CHARACTERS = "%/:=&?~#+!$,;'@()*[]"


def local_path(url: str) -> Path | None:
    """The file that a file:// URL names, with its percent signs decoded or as they are."""
    if not (match := _LOCAL.fullmatch(url)):
        return None
    decoded, literal = as_path(url2pathname(match[1])), as_path(match[1])
    return literal if os.path.lexists(literal) > os.path.lexists(decoded) else decoded


def locate_over_http(url: str, opened: ExitStack) -> tuple[str, int] | IO[bytes]:
    """The address after any redirects and the file's size, or else a copy of the file.

    One request for the first bytes tells all this. uproot would ask with HEAD, which some
    servers refuse, and follows only one redirect, to an absolute address.
    """
    headers = {"Range": f"bytes=0-{len(_MARK) - 1}"}
    address = quote(url, safe=_KEPT_CHARACTERS)
    try:
        response = urlopen(Request(address, headers=headers), timeout=_TIMEOUT_SECONDS)
    except HTTPError as error:
        error.close()
        if error.code in (404, 410):
            raise FileNotFoundError from None
        raise
    total = _TOTAL.fullmatch(response.headers.get("Content-Range", ""))
    if response.status == HTTPStatus.PARTIAL_CONTENT and not total:
        # A server need not tell the size, and then only the whole file shows it.
        response.close()
        response = urlopen(response.url, timeout=_TIMEOUT_SECONDS)
    with response:
        start = response.read(len(_MARK))
        if total and start == _MARK:
            return response.url, int(total[1])
        # Some servers send only whole files.
        copy = opened.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        copy.write(start)
        if start == _MARK:
            shutil.copyfileobj(response, copy)
    copy.seek(0)
    return copy
