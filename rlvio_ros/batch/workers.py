"""Jobs on this machine's cores, or on a Dask cluster."""

from __future__ import annotations

import os
from collections.abc import Iterator, Sequence
from concurrent import futures

from rlvio_ros.batch.jobs import Job, Outcome, run_job
from rlvio_ros.errors import InputError


def run_locally(jobs: Sequence[Job], processes: int | None = None) -> Iterator[tuple[Job, Outcome]]:
    """Yield each outcome as it comes, with one process for each core unless told otherwise."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    pool = futures.ThreadPoolExecutor(processes or cores)
    try:
        running = {pool.submit(run_job, job): job for job in jobs}
        for future in futures.as_completed(running):
            yield running[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_cluster(jobs: Sequence[Job], scheduler: str) -> Iterator[tuple[Job, Outcome]]:
    """Yield each outcome as it comes. The scheduler hands a dead worker's jobs to another."""
    try:
        from distributed import Client, as_completed
    except ImportError as error:
        raise InputError(
            '--scheduler needs Dask. In the checkout, run: pip install ".[cluster]"'
        ) from error
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f"cannot reach a Dask scheduler at {scheduler} ({error}). "
            "Start one with `dask scheduler`, and pass the address that it prints."
        ) from error
    with client:
        running = {client.submit(run_job, job, pure=False): job for job in jobs}
        for future in as_completed(running, loop=client.loop):
            try:
                outcome = future.result()
            except (Exception, futures.CancelledError) as error:
                outcome = Outcome(error=f"{type(error).__name__}: {error}")
            yield running[future], outcome
