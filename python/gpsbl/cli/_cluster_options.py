"""What `sweep` and `paper` share: the flags that say where to run, and the way out on Ctrl-C."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click


def cluster_options(command: Callable[..., None]) -> Callable[..., None]:
    """Add --workers, --scheduler and --force."""
    for option in (
        click.option("--force", is_flag=True, help="Start over, and replace the output."),
        click.option("--scheduler", metavar="ADDRESS", help="Use this Dask cluster instead."),
        click.option("--workers", type=int, help="Local workers.  [default: one per core]"),
    ):
        command = option(command)
    return command


@contextmanager
def resumable_cluster(workers: int | None, scheduler: str | None) -> Iterator[Any]:
    """Yield the cluster, and tell a user who interrupts how to go on."""
    from gpsbl.experiments.cluster import Cluster

    # A lost scheduler is reported in one line; Dask would add its tracebacks.
    logging.getLogger("distributed.client").addFilter(lambda record: not record.exc_info)
    try:
        with Cluster(workers, scheduler) as cluster:
            yield cluster
    except KeyboardInterrupt:
        click.echo("\nInterrupted. The same command, without --force, resumes.", err=True)
        sys.exit(130)
