"""`fit_toys` against its peers: the same answers, and the time per toy with drawing."""

from dataclasses import dataclass, field

import numpy as np
from table import duration, speed_row

import cnptools as cnp

SEED = 1
# The peers are tuned to come within about a third of these.
MOST_SHIFT_IN_SPREADS = 0.03
MOST_CHI2_DIFFERENCE = 0.03


@dataclass(frozen=True)
class Study:
    """An analysis, and the options that say how its toys are drawn."""

    name: str
    analysis: cnp.Analysis
    options: dict = field(default_factory=dict)

    def fit(self, toys, workers=1):
        return cnp.fit_toys(
            self.analysis, toys, seed=SEED, workers=workers, **self.options
        )

    def draw(self, toys):
        """The data that `fit` fits, as plain arrays."""
        drawn = cnp.draw_toys(self.analysis, toys, seed=SEED, **self.options)
        return {name: array.values.astype(float) for name, array in drawn.items()}


class Peer:
    """Another way to draw and fit the toys of a study.

    A subclass has a `name`, `draw(random, toys)` and `fit_one`, or `fit` if it works by
    the batch. Data are named as by `draw_toys` and results as by `fit_toys`.
    """

    batch = 256

    def fit(self, **data):
        toys = zip(*data.values(), strict=True)
        fits = [self.fit_one(**dict(zip(data, toy, strict=True))) for toy in toys]
        return {name: np.array([fit[name] for fit in fits]) for name in fits[0]}

    def run(self, toys):
        random = np.random.default_rng(SEED)
        for done in range(0, toys, self.batch):
            self.fit(**self.draw(random, min(self.batch, toys - done)))


def disagreement(peer, data, ours):
    """In words, how the peer's fits of these toys differ from ours, if they do."""
    if failed := np.count_nonzero(ours.status):
        return f"{failed} of our fits failed"
    batches = [
        peer.fit(**{name: each[at : at + peer.batch] for name, each in data.items()})
        for at in range(0, ours.sizes["toy"], peer.batch)
    ]
    for name in batches[0]:
        theirs = np.concatenate([batch[name] for batch in batches])
        difference = np.abs(theirs - ours[name].values).max()
        allowed = MOST_SHIFT_IN_SPREADS * ours[name].values.std()
        if not difference <= (MOST_CHI2_DIFFERENCE if name == "chi2" else allowed):
            return f"{name} differs by {difference:.2g} with {peer.name}"
    return ""


def compare(study, contests, timer, checked_toys):
    """A row for each contest: a target ratio, and the peers of which the fastest counts."""
    set_up = timer.seconds(lambda: study.fit(1))
    data, fitted = study.draw(checked_toys), study.fit(checked_toys)
    peers = [peer for _, rivals in contests for peer in rivals]
    differences = {peer: disagreement(peer, data, fitted) for peer in peers}
    ours, *others = timer.per_toy([study.fit, *(peer.run for peer in peers)])
    seconds = dict(zip(peers, others, strict=True))
    # The table leaves out the slower rivals.
    for peer in peers:
        print(f"  {study.name}, {peer.name}: {duration(seconds[peer])}")
    for target, rivals in contests:
        fastest = min(rivals, key=seconds.get)
        yield speed_row(
            study.name,
            fastest.name,
            theirs=seconds[fastest],
            ours=ours,
            target=target,
            set_up=set_up,
            disagreement=max((differences[peer] for peer in rivals), key=len),
        )
