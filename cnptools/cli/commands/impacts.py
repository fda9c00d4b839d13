"""The command `cnptools impacts`."""

from argparse import Namespace
from typing import Any

import cnptools as cnp
from cnptools.cli.analysing import Findings, run_analysis
from cnptools.cli.values import by_name


def run(options: Namespace) -> int:
    starts = by_name(options.starts, "--starts")

    def compute(analysis: cnp.Analysis, _: dict[str, Any]) -> Findings:
        study = cnp.systematics(analysis, options.name, starts=starts)
        return Findings(study, (study,), lambda: _json(study), not study.failed)

    return run_analysis(options, compute)


def _json(study: cnp.Systematics) -> dict[str, Any]:
    return {
        "name": study.name,
        "pulls": study.pulls,
        "impacts": study.impacts,
        "breakdown": study.breakdown,
        "labels": {**study.pulls.indexes, **study.breakdown.indexes},
        "failed": study.failed,
        "notes": study.notes,
    }
