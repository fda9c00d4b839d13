"""Making xarray, inside a user's prediction, match arrays by the rules of `labels`.

Its own option, `arithmetic_join="exact"`, also refuses labels that are merely in another
order, and `where`, `concat` and `Dataset` ignore it. So two of its methods are wrapped
while a prediction runs. Other threads are not affected.
"""

import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from itertools import combinations
from typing import Any

import xarray as xr
from xarray.indexes import PandasIndex

from cnptools.errors import InvalidValueError
from cnptools.spectra.labels import differing_labels, require_same_edges

_LOCK = threading.RLock()
_NAMES = ("one array", "the other")


def _join(
    original: Callable[..., Any], index: Any, other: Any, how: str = "inner"
) -> Any:
    """Refuse any join that would drop labels or invent them."""
    first, second = index.index, other.index
    if len(first) != len(second) or not first.isin(second).all():
        raise differing_labels(index.dim, first, second, _NAMES)
    return original(index, other, how)


def _align(
    original: Callable[..., None], aligner: Any, objects: Iterable[Any], **options: Any
) -> None:
    """Let labels come in any order, and compare the edges, which xarray would drop."""
    objects = tuple(objects)
    arrays = [each for each in objects if isinstance(each, xr.DataArray)]
    for pair in combinations(arrays, 2):
        require_same_edges(*pair, _NAMES, options.get("exclude_dims", ()))
    if isinstance(options.get("join"), str) and options["join"] == "exact":
        options["join"] = "inner"
    original(aligner, objects, **options)


@contextmanager
def _wrapped(owner: type, name: str, wrapper: Callable[..., Any]) -> Iterator[None]:
    original, thread = getattr(owner, name), threading.get_ident()

    def method(*arguments: Any, **options: Any) -> Any:
        if threading.get_ident() != thread:
            return original(*arguments, **options)
        return wrapper(original, *arguments, **options)

    setattr(owner, name, method)
    try:
        yield
    finally:
        setattr(owner, name, original)


@contextmanager
def strict_joins() -> Iterator[None]:
    """Make it an error to combine arrays whose labels or edges differ."""
    with _LOCK, ExitStack() as stack:
        stack.enter_context(
            xr.set_options(arithmetic_join="inner", use_opt_einsum=False)
        )
        stack.enter_context(_wrapped(PandasIndex, "join", _join))
        # Unlike the index, this class is not public. Should it move, labels still hold.
        alignment = getattr(getattr(xr, "structure", None), "alignment", None)
        if aligner := getattr(alignment, "Aligner", None):
            stack.enter_context(_wrapped(aligner, "__init__", _align))
        try:
            yield
        except xr.AlignmentError as error:
            raise InvalidValueError(
                f"Two arrays could not be matched: {error}. Select or rebin one of them."
            ) from error
