"""The `gpsbl` command. Each subcommand is a module here with a click command named `command`."""

import importlib
import pkgutil

import click

from gpsbl import __version__


class _Commands(click.Group):
    """Loads a subcommand when it is asked for, and turns bad input into exit status 2."""

    def list_commands(self, ctx: click.Context) -> list[str]:
        return [m.name for m in pkgutil.iter_modules(__path__) if not m.name.startswith("_")]

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in self.list_commands(ctx):
            return None
        return importlib.import_module(f"{__name__}.{cmd_name}").command

    def invoke(self, ctx: click.Context) -> object:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:
            raise
        except (ValueError, OSError) as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="gpsbl")
def main() -> None:
    """Estimate the channels of a large antenna array behind nonlinear hardware."""
