"""Write spectra.root: one toy of example 2 of the CNP paper, with eight detectors.

Each bin expects 30 signal events, and 15 background events with the source on or off.
Run it from anywhere: python data/make_spectra.py [OUT.root]
"""

import sys
from pathlib import Path

import hist
import numpy as np

import cnptools as cnp

EDGES = np.linspace(0, 8, 17)
SIGNAL, BACKGROUND = 30.0, 15.0


def spectrum(contents):
    histogram = hist.Hist(hist.axis.Variable(EDGES, label="Energy [MeV]"))
    histogram[...] = contents
    return histogram


def main(path):
    random = np.random.default_rng(1903)
    bins = len(EDGES) - 1
    content = {}
    for detector in (f"d{number}" for number in range(1, 9)):
        content[f"on/{detector}"] = spectrum(random.poisson(SIGNAL + BACKGROUND, bins))
        content[f"off/{detector}"] = spectrum(random.poisson(BACKGROUND, bins))
        content[f"mc/{detector}"] = spectrum(np.full(bins, SIGNAL))
    cnp.write_root(path, content, overwrite=True)


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else Path(__file__).with_name("spectra.root"))
