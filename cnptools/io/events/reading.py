"""Fill spectra from the events of trees."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import closing
from typing import Any, Literal

import xarray as xr
from numpy.typing import ArrayLike

from cnptools.errors import InvalidTypeError
from cnptools.io.arguments import wants_mask
from cnptools.io.events.booking import book
from cnptools.io.events.chunks import Expression
from cnptools.io.events.job import Filling, survey
from cnptools.io.events.shelf import Shelf
from cnptools.io.events.spectra import spectra_of
from cnptools.io.events.totals import Totals
from cnptools.io.root.opening import Files, Paths
from cnptools.running.run import Run


def read_events(
    path: Paths,
    tree: str | None = None,
    *,
    bins: Mapping[str, ArrayLike] | None = None,
    by: str | Sequence[str] | Mapping[str, Iterable[Any] | None] | None = None,
    define: Mapping[str, Expression] | None = None,
    select: Expression | None = None,
    weight: Expression | float | None = None,
    universes: Expression | Mapping[str, Expression] | None = None,
    true: str | Sequence[str] | None = None,
    name: str = "counts",
    missing: Literal["error", "mask"] = "error",
    flow: bool = False,
    executor: object = None,
    workers: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Fill a spectrum from TTrees or RNTuples, chunk by chunk.

    Each value, selection and weight is the name of a branch, or a function that gets
    the events of a chunk, as in ``lambda events: events.energy / 1000``. Branches are
    awkward arrays, and every item of a list is filled.

    Args:
        path: A file or a URL, or a list of them, whose events are added. Each
            ``{placeholder}`` in a file's name becomes a dimension.
        tree: The tree's key, which may have placeholders too. It can be left out if
            each file has only one tree.
        bins: The edges of each binned dimension.
        by: The labelled dimensions, such as ``"detector"``. Their labels are the values
            that occur, unless a mapping gives each its values, or a label for each.
        define: The values of the dimensions that are not named after their branches.
        select: Which events, or which items of their lists, are filled.
        weight: Their weights, or one number for all.
        universes: A list of further factors for each event. The spectra are
            ``<name>_universe``. A mapping gives several sets, each with a dimension.
        true: The dimensions that hold true values. ``<name>_generated`` has all events
            along these, and ``<name>_response`` is the selected share of them.
        name: The variable's name. Weights add ``<name>_variance``.
        missing: ``"mask"`` gives NaN for combinations of placeholders without a tree.
        flow: Keep under- and overflow as bins. Otherwise their content is recorded in
            the variable's ``attrs["flow_left_out"]``.
        executor: A ``concurrent.futures.Executor`` or a Dask ``Client``, as for toys.
        workers: Without an executor, the most cores to use.
        progress: Whether to show a bar. By default only terminals and notebooks get one.

    Returns:
        The sums of weights in float64, along the placeholders, ``by`` and ``bins``.
    """
    if not (isinstance(tree, str | None) and isinstance(name, str) and name):
        raise InvalidTypeError(
            f"`tree` and `name` must be names, not {tree!r} and {name!r}. Edges go in "
            "`bins`, as in bins={'energy': [0, 1, 2]}."
        )
    mask = wants_mask(missing)
    booking = book(
        bins=bins,
        by=by,
        define=define,
        select=select,
        weight=weight,
        universes=universes,
        true=true,
    )
    files = Files.matching(path)
    with closing(Shelf()) as shelf:
        filling = Filling.of(booking, survey(files, tree, booking, shelf), shelf)
        totals = Totals(filling)
        run = Run(
            filling, noun="event", executor=executor, workers=workers, progress=progress
        )
        with closing(run):
            run.feed([(0, int(filling.starts[-1]))], totals.add)
    source = f"{'the tree' if tree is None else repr(tree)} in {files.description}"
    return spectra_of(filling, totals, name, source, flow=flow, mask=mask)
