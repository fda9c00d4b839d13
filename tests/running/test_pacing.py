import heapq

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cnptools.running.job import Piece, Rows
from cnptools.running.pacing import Pacer


@given(
    st.lists(st.integers(0, 50), unique=True).map(sorted),
    st.lists(st.tuples(st.integers(0, 60), st.integers(1, 10))),
    st.integers(1, 9),
)
def test_exactly_the_unfinished_items_are_handed_out(cuts, stored, block):
    wanted = list(zip(cuts[::2], cuts[1::2], strict=False))
    finished = [(first, first + size) for first, size in stored]
    pacer = Pacer(wanted, finished, lambda item: -(-item // block) * block)
    taken = []
    while pacer.left:
        first, stop = pacer.take(0.2, 2)
        pacer.learn(Piece(first, stop, Rows({}, {}), 0.03))
        taken += range(first, stop)
    known = {item for span in finished for item in range(*span)}
    assert taken == [i for span in wanted for i in range(*span) if i not in known]


@pytest.mark.parametrize(("cost", "count"), [(2e-7, 10**8), (1e-3, 20_000), (10.0, 16)])
def test_simulated_workers_get_tasks_of_the_chosen_length_and_finish_together(
    cost, count
):
    slots, pacer = 4, Pacer([(0, count)], [], lambda item: item)
    running, durations, now = [], [], 0.0
    while pacer.left or running:
        while pacer.left and len(running) < slots:
            first, stop = pacer.take(0.2, slots)
            durations.append((stop - first) * cost + 1e-4)
            seconds = durations[-1] + (len(durations) <= slots)  # A slow first call.
            heapq.heappush(running, (now + seconds, first, stop, seconds))
        now, first, stop, seconds = heapq.heappop(running)
        pacer.learn(Piece(first, stop, Rows({}, {}), seconds))
    assert max(durations) < max(0.21, 1.01 * cost)
    assert len(durations) < 200
    assert now < 1.01 * (1 + count * cost / slots)
