"""The command `cnptools impacts`."""

from argparse import Namespace
from typing import Any

import cnptools as cnp
from cnptools.cli.analysing import Findings, run_analysis
from cnptools.cli.values import by_name

# A NaN does not tell: it is also the impact of a pull that is on a bound, or on itself.
_FAILED_FITS = "of the fits for impacts failed"


def run(options: Namespace) -> int:
    starts = by_name(options.starts, "--starts")

    def compute(analysis: cnp.Analysis, _: dict[str, Any]) -> Findings:
        study = cnp.systematics(analysis, options.name, starts=starts)
        is_valid = not any(_FAILED_FITS in note for note in study.notes)
        return Findings(study, (study,), lambda: _json(study), is_valid)

    return run_analysis(options, compute)


def _json(study: cnp.Systematics) -> dict[str, Any]:
    return {
        "name": study.name,
        "pulls": study.pulls,
        "impacts": study.impacts,
        "breakdown": study.breakdown,
        "labels": {**study.pulls.indexes, **study.breakdown.indexes},
        "notes": study.notes,
    }
