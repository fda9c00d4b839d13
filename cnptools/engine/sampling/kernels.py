"""The compiled loops over elements and toys.

A row's first uniforms come from a loop of their own, which has no branch and is vectorised.
"""

import numpy as np
from numba import types
from numpy.typing import NDArray

from cnptools.engine.arrays import Floats, Indices
from cnptools.engine.compiling import INDICES, INTEGER, NEW_VALUES, VALUES, KernelSet
from cnptools.engine.sampling.philox import uniforms
from cnptools.engine.sampling.rejection import LARGEST_MEAN, SMALLEST_MEAN, trial
from cnptools.engine.sampling.search import search
from cnptools.engine.sampling.ziggurat import FIRST_TURN, normal

kernel = KernelSet().kernel

Guide = NDArray[np.uint16]
# Cells of a guide for each entry of its table.
GUIDE_CELLS = 2
# No other method gets this far, so the element that lends its counter may use any.
TABLE_TURN = FIRST_TURN - 1

_VECTOR = types.Array(types.float64, 1, "C", readonly=True)
_NEW_VECTOR = types.Array(types.float64, 1, "C")
_NEW_PLACES = types.Array(types.int64, 2, "C")
_GUIDE = types.Array(types.uint16, 1, "C", readonly=True)
_NEW_GUIDE = types.Array(types.uint16, 1, "C")


@kernel(NEW_VALUES, INTEGER, INTEGER)
def fill_uniforms(out: Floats, key: int, first: int) -> None:
    """Give each element and toy a uniform. Two neighbouring elements share a counter."""
    spare = np.empty(out.shape[1])
    for row in range(0, len(out), 2):
        even, odd = out[row], out[row + 1] if row + 1 < len(out) else spare
        for lane in range(out.shape[1]):
            even[lane], odd[lane] = uniforms(key, first + lane, row, TABLE_TURN)


@kernel(NEW_VALUES, INTEGER, INTEGER, _NEW_VECTOR)
def fill_normals(out: Floats, key: int, first: int, spare: Floats) -> None:
    """Draw standard normals. `spare` has room for a row."""
    for row in range(out.shape[0]):
        for lane in range(out.shape[1]):
            out[row, lane], spare[lane] = uniforms(key, first + lane, row, FIRST_TURN)
        for lane in range(out.shape[1]):
            out[row, lane] = normal(key, first + lane, row, out[row, lane], spare[lane])


@kernel(NEW_VALUES, INTEGER, INTEGER, INDICES, VALUES, _NEW_PLACES, NEW_VALUES)
def fill_counts(
    out: Floats,
    key: int,
    first: int,
    rows: Indices,
    means: Floats,
    places: Indices,
    work: Floats,
) -> None:
    """Draw counts in some rows. `means` has those rows only, and may have a single lane.

    Values that need the same method wait in a queue, the columns of `places` and `work`,
    to be drawn together. Those that are rejected stay in it for their next turn.
    """
    lanes, shared = out.shape[1], means.shape[1] == 1
    at_row, at_lane, turns = places[0], places[1], places[2]
    queued, us, vs, counts = work[0], work[1], work[2], work[3]
    for rejecting in range(2):
        position, lane, size = 0, 0, 0
        while size or (lanes and position < len(rows)):
            while size < len(queued) and position < len(rows):
                row, slot = rows[np.uint64(position)], np.uint64(size)
                mean = means[np.uint64(position), np.uint64(0 if shared else lane)]
                if not 0.0 <= mean <= LARGEST_MEAN:
                    out[row, lane] = np.nan
                elif (mean >= SMALLEST_MEAN) == rejecting:
                    at_row[slot], at_lane[slot], turns[slot] = row, lane, 0
                    queued[slot] = mean
                    size += 1
                lane += 1
                if lane == lanes:
                    position, lane = position + 1, 0

            for index in range(size):
                toy = first + at_lane[index]
                us[index], vs[index] = uniforms(key, toy, at_row[index], turns[index])
            if rejecting:
                for index in range(size):
                    counts[index] = trial(queued[index], us[index], vs[index])
            else:
                search(size, queued, us, vs, counts)

            drawn, size = size, 0
            for index in range(drawn):
                slot = np.uint64(size)
                out[np.uint64(at_row[index]), np.uint64(at_lane[index])] = counts[index]
                at_row[slot], at_lane[slot] = at_row[index], at_lane[index]
                turns[slot], queued[slot] = turns[index] + 1, queued[index]
                size += counts[index] < 0.0


@kernel(_NEW_VECTOR, _NEW_GUIDE, INDICES, INDICES, _VECTOR)
def tabulate(
    cumulative: Floats, guide: Guide, starts: Indices, lowest: Indices, means: Floats
) -> None:
    """Fill each mean's table, which begins at its lowest count, and its guide of zeros.

    A guide divides [0, 1) into equal cells, and tells where the search for each begins.
    """
    for table in range(len(means)):
        mean, start, stop = means[table], starts[table], starts[table + 1]
        shift = lowest[table] - start
        weight, total = 1.0, 0.0
        for entry in range(start, stop):
            cumulative[entry] = weight
            total += weight
            weight *= mean / (entry + shift + 1)
        # Each tail is summed from its own end, so that rounding does not swamp it.
        mode = int(mean) - shift
        below, above = 0.0, 0.0
        for entry in range(start, mode):
            below += cumulative[entry]
            cumulative[entry] = below / total
        for entry in range(stop - 1, mode - 1, -1):
            weight = cumulative[entry]
            cumulative[entry] = 1.0 - above / total
            above += weight

        cells, first_cell = GUIDE_CELLS * (stop - start), GUIDE_CELLS * start
        for entry in range(start, stop):
            cell = int(cumulative[entry] * cells) + 1
            if cell < cells:
                guide[first_cell + cell] += 1
        passed = 0
        for cell in range(first_cell, first_cell + cells):
            passed += guide[cell]
            guide[cell] = passed


@kernel(NEW_VALUES, INDICES, INDICES, _VECTOR, _GUIDE, INDICES, INDICES)
def invert(
    out: Floats,
    rows: Indices,
    tables: Indices,
    cumulative: Floats,
    guide: Guide,
    starts: Indices,
    lowest: Indices,
) -> None:
    """Replace the uniforms in some rows by counts, each row from its table."""
    # Unsigned indices spare numba's check for negative ones.
    for position in range(len(rows)):
        row, table = np.uint64(rows[position]), tables[position]
        start = starts[table]
        cells = GUIDE_CELLS * (starts[table + 1] - start)
        first_cell = GUIDE_CELLS * start
        shift = lowest[table] - start
        for lane in range(out.shape[1]):
            u = out[row, lane]
            entry = start + guide[np.uint64(first_cell + int(u * cells))]
            # A first step without a branch leaves few searches for the loop to mispredict.
            entry += cumulative[np.uint64(entry)] <= u
            while cumulative[np.uint64(entry)] <= u:
                entry += 1
            out[row, lane] = entry + shift
