"""Check the arguments that say where to run, and choose the pool that they ask for."""

import sys
from concurrent.futures import Executor, ThreadPoolExecutor
from numbers import Integral
from typing import Any

from cnptools.errors import InvalidTypeError, InvalidValueError
from cnptools.running.cores import available_cores
from cnptools.running.job import Job
from cnptools.running.local import LocalPool
from cnptools.running.pools import (
    LOCAL_TASK_SECONDS,
    REMOTE_TASK_SECONDS,
    ExecutorPool,
    InlinePool,
    Pool,
    ThreadPool,
)


def check_placement(executor: object, workers: object) -> None:
    if workers is not None:
        remedy = "Give the number of cores to use, or leave it out to use them all."
        if isinstance(workers, bool) or not isinstance(workers, Integral):
            raise InvalidTypeError(f"workers is {workers!r}, not an integer. {remedy}")
        if int(workers) < 1:
            raise InvalidValueError(f"workers is {workers}, less than 1. {remedy}")
    if executor is None:
        return
    if _is_dask_client(executor):
        _check_client(executor)
    elif not isinstance(executor, Executor):
        raise InvalidTypeError(
            "executor must be a concurrent.futures.Executor or a Dask Client, "
            f"not {type(executor).__name__}. {_executor_remedy(executor)}"
        )
    if workers is not None:
        raise InvalidValueError(
            "workers limits the cores of this machine, but an executor has its own workers. "
            "Leave out workers, and set their number where you make the executor."
        )


def open_pool(job: Job, items: int, executor: Any, workers: int | None) -> Pool:
    if executor is None:
        slots = (
            1 if workers == 1 else min(available_cores(), items, int(workers or items))
        )
        return InlinePool(job) if slots == 1 else LocalPool(job, slots, items)
    if _is_dask_client(executor):
        from cnptools.running.dask_pool import DaskPool

        return DaskPool(job, executor)
    # An executor does not tell how many workers it has. This guess grows as they answer.
    if isinstance(executor, ThreadPoolExecutor):
        return ThreadPool(job, executor, available_cores())
    if any(kind.__name__ == "ProcessPoolExecutor" for kind in type(executor).mro()):
        return ExecutorPool(job, executor, available_cores(), LOCAL_TASK_SECONDS)
    return ExecutorPool(job, executor, 2, REMOTE_TASK_SECONDS)


def _is_dask_client(executor: object) -> bool:
    # Whoever has a client has imported its package.
    client = getattr(sys.modules.get("distributed"), "Client", None)
    return client is not None and isinstance(executor, client)


def _check_client(client: Any) -> None:
    if client.status in ("closing", "closed"):
        raise InvalidValueError(
            "The Dask client is closed. Make a new one, and keep it open for the run."
        )
    if client.asynchronous:
        raise InvalidValueError(
            "The Dask client is asynchronous. Make one without asynchronous=True."
        )


def _executor_remedy(executor: object) -> str:
    if isinstance(executor, type):
        return f"Give an instance, such as {executor.__name__}()."
    if hasattr(executor, "scheduler_address"):
        return "Give dask.distributed.Client(cluster) instead of the cluster."
    return (
        "To use the cores of this machine, leave it out; workers limits their number."
    )
