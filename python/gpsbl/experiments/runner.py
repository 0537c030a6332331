"""Runs a sweep to its CSV file and plots, and resumes one that was interrupted."""

import sys
from collections.abc import Collection, Sequence
from pathlib import Path

from threadpoolctl import threadpool_limits
from tqdm import tqdm

from gpsbl import __version__
from gpsbl.experiments.cases import check_case, make_plan
from gpsbl.experiments.cluster import Cluster
from gpsbl.experiments.idle import flat_settings, idle_settings
from gpsbl.experiments.journal import Journal, release_of
from gpsbl.experiments.release import Release
from gpsbl.experiments.summary import Result, summarise, write_csv
from gpsbl.experiments.sweep import Sweep
from gpsbl.files.disk import PathLike, atomic_output, check_output

_PRODUCTS = (".csv", ".png", ".pdf")


def run_sweep(
    sweep: Sweep,
    output: PathLike,
    *,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
) -> list[Result]:
    """Run or resume a sweep, and write OUTPUT.csv, OUTPUT.png, OUTPUT.pdf and OUTPUT.journal.

    A sweep that has gained trials, values or methods keeps what its journal holds, and replaces
    the other files. The journal of another release gives its results as they are, and nothing is
    computed. If it is unfinished, the files are OUTPUT.partial-N.csv and so on, for its N
    estimates.

    Workers are new processes, so a script must call this under `if __name__ == "__main__":`.

    Args:
        sweep: What to run.
        output: The files' path without a suffix.
        workers: The size of the local cluster; one worker per core by default.
        scheduler: The address of a Dask scheduler to use instead.
        overwrite: Start over, and replace the files.

    Raises:
        ValueError: A setting is impossible or has no effect, the user's own estimator fails, or
            the files are those of another sweep.
    """
    with Cluster(workers, scheduler) as cluster:
        return run_all([Job(sweep, output, overwrite)], cluster)[0]


class Job:
    """A sweep and its files. Making one checks both, and changes nothing but to make the folder.

    `inherited` names a sweep file's settings where flags override others. A flag may leave them
    without effect and cannot remove them, so they get a warning in place of a refusal.
    """

    def __init__(
        self,
        sweep: Sweep,
        output: PathLike,
        overwrite: bool = False,
        inherited: Collection[str] = (),
    ) -> None:
        stem = Path(output).expanduser()
        if not stem.name:
            raise ValueError(f"output is {str(output)!r}; expected a name for the files")
        stem = stem.with_suffix("") if stem.suffix in _PRODUCTS else stem
        self.sweep = sweep
        self.name = stem.name
        path = stem.with_name(f"{stem.name}.journal")
        self.release = Release.running(sweep) if overwrite else release_of(path, sweep)
        self._plan = make_plan(sweep, self.release)
        self._journal = Journal(path, sweep, len(self._plan.cases), start_over=overwrite)
        pending = self._journal.pending()
        self.total = len(self._plan.cases) * sweep.trials
        self.done = self.total - sum(map(self._journal.size, pending))
        name = stem.name
        if pending and not self.release.is_running:
            # Plain names would pass for the whole, and bar that release from going on.
            name, pending = f"{name}.partial-{self.done}", []
        self.products = [stem.with_name(name + suffix) for suffix in _PRODUCTS]
        self.left = sum(map(self._journal.size, pending))
        self.grown = self._journal.grown
        self._replaces = overwrite or (self.grown and self._journal.was_finished)
        self.idle = list(idle_settings(sweep, self._plan)) if self.release.is_running else []
        refused = [str(one) for one in self.idle if one.misleads and one.name not in inherited]
        if refused and pending and not self.done:
            raise ValueError(". ".join(refused))
        with threadpool_limits(1):
            for index in sorted({case for case, _ in pending}):
                check_case(self._plan.cases[index])
        stem.parent.mkdir(parents=True, exist_ok=True)
        if pending or self.grown:
            check_output(path, overwrite=True)
            for product in self.products:
                check_output(product, self._replaces)

    def origin(self) -> str:
        """Say what another release's journal holds, and how to get what it lacks."""
        version = self.release.version
        text = (
            f"{self._journal.path} was computed by release {version}, and nothing is added to it."
        )
        if self.done < self.total:
            text += (
                f" It is unfinished, with {self.done:,} of {self.total:,} estimates."
                f" For the rest, run the same command with release {version}."
            )
        return (
            f"{text} To compute it all with release {__version__}, choose another --output,"
            " or replace it with --force."
        )

    def compute(self, cluster: Cluster, progress: tqdm) -> None:
        """Run the batches that the journal lacks."""
        if not (self.left or self.grown):
            return
        journal, cases = self._journal, self._plan.cases
        with journal.writing(before=self._remove_products):
            # Methods take turns within a point, which steadies the estimate of the time left.
            turn = len(self.sweep.methods)
            batches = sorted(journal.pending(), key=lambda b: (b[0] // turn, b[1], b[0]))
            tasks = [(b, cases[b[0]], self.sweep.seed, journal.size(b)) for b in batches]
            for batch, scores in cluster.run(tasks) if tasks else ():
                journal.add(batch, scores)
                progress.update(len(scores))

    def _remove_products(self) -> None:
        """Left in place, the old files would pass for this sweep's if it were interrupted."""
        for product in self.products if self._replaces else ():
            product.unlink(missing_ok=True)

    def finish(self) -> list[Result]:
        """Return the results, and write those of the products that are missing."""
        from gpsbl.experiments.plots import sweep_figure

        cases, scores = self._plan.cases, self._journal.scores
        results = [
            summarise(self.sweep, point, method, cases[i], scores(i), self.release)
            for point, method, i in self._plan.rows
        ]
        for name in flat_settings(self.sweep, results) if self.release.is_running else ():
            if all(name != one.name for one in self.idle):
                _say(f"Warning: {name} had no effect: each of its values gave the same results")
        for product in self.products:
            if product.exists():
                continue
            with atomic_output(product) as scratch:
                if product.suffix == ".csv":
                    write_csv(scratch, self.sweep, results)
                else:
                    sweep_figure(self.sweep, results).savefig(scratch)
        return results


def run_all(jobs: Sequence[Job], cluster: Cluster) -> list[list[Result]]:
    """Run the jobs in turn under one progress bar, and return each one's results."""
    for job in jobs:
        if not job.release.is_running:
            _say(job.origin())
        if job.grown:
            _say(f"The sweep {job.name} has grown; its table and plots will be replaced.")
        for idle in job.idle:
            _say(f"Warning: {idle}")
    total = sum(job.total for job in jobs if job.release.is_running)
    left = sum(job.left for job in jobs)
    if left < total:
        _say(f"Resuming: {total - left:,} of {total:,} estimates are done.")
    if left:
        cluster.connect()
    results = []
    with tqdm(
        total=total,
        initial=total - left,
        unit=" estimates",
        smoothing=0,
        mininterval=0.2,
        disable=None if left else True,
    ) as progress:
        for job in jobs:
            progress.set_description(job.name, refresh=False)
            job.compute(cluster, progress)
            results.append(job.finish())
    return results


def _say(text: str) -> None:
    tqdm.write(text, file=sys.stderr)
