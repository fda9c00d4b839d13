"""What all jobs that fit have in common: they are sent to workers, and checked there."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import Any

from cnptools.errors import InvalidValueError
from cnptools.inference.toys.fingerprints import Fingerprints
from cnptools.model.analysis import Analysis
from cnptools.running.identity import differences, plain


class StudyJob(ABC):
    """A job that is built from its `study` alone."""

    def __init__(self, study: Any) -> None:
        self._study, self._lock = study, threading.RLock()

    @abstractmethod
    def identity(self) -> Fingerprints:
        """What a checkpoint, or a worker, must have in common with this job."""

    @abstractmethod
    def probes(self, stored: Fingerprints) -> Fingerprints:
        """The same for the model at the job's truths and starts. See `running.Probes`."""

    @abstractmethod
    def _analyses(self) -> Iterable[Analysis]: ...

    def __getstate__(self) -> tuple[Any, Fingerprints]:
        with self._lock:
            for each in self._analyses():
                each._problem.require_unchanged()
            return self._study, plain({**self.identity(), **self.probes({})})

    def __setstate__(self, state: tuple[Any, Fingerprints]) -> None:
        """The model is recorded again on a worker, which may have other code or files."""
        study, sent = state
        type(self).__init__(self, study)
        if found := differences(sent, plain({**self.identity(), **self.probes(sent)})):
            raise InvalidValueError(
                f"On a worker, the analysis differs in: {', '.join(found)}. Give the workers "
                "the same versions of your modules and files."
            )
