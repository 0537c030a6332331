"""`gpsbl compile`: fill the cache of kernels ahead of time."""

import click


@click.command("compile")
def command() -> None:
    """Compile all kernels now, so that no later run waits for them.

    Otherwise each run compiles what it needs, once. All of them take a few minutes.
    """
    import logging

    from gpsbl.cli._compile_jobs import JOBS

    logging.getLogger("gpsbl").setLevel(logging.ERROR)
    for name, job in JOBS.items():
        click.echo(f"compiling {name}", err=True)
        job()
