"""The `chanest` command. Each command imports what it needs when it runs, which keeps `--help` quick."""

import errno
import io
import sys
import warnings
from functools import cache
from typing import Annotated

import typer

from chanest import __version__
from chanest.errors import InputError
from chanest.studies.cli.browse import list_choices, show
from chanest.studies.cli.estimate import estimate
from chanest.studies.cli.export import export
from chanest.studies.cli.pilots import pilots
from chanest.studies.cli.run import plot, run

app = typer.Typer(
    name="chanest",
    help="Estimate and track sparse wireless channels, from pilots to BER. Start with: chanest run ofdm-pedb",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
app.command("list")(list_choices)
for _command in (show, run, plot, pilots, estimate, export):
    app.command()(_command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"chanest {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    """Options that stand before the command."""


def main(arguments: list[str] | None = None) -> None:
    """Run a command. Bad input gets one message and exit status 2."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a label may have letters that the terminal lacks
    with warnings.catch_warnings():
        show_once = cache(lambda text: print(f"Warning: {text}", file=sys.stderr))
        warnings.showwarning = lambda message, *_, **__: show_once(str(message))
        try:
            app(arguments, prog_name="chanest")
        except InputError as error:
            print(f"Error: {error}", file=sys.stderr)
            sys.exit(2)
        except Exception as error:
            if not _is_out_of_memory(error):
                raise
            detail = f" ({str(error).splitlines()[0][:120].rstrip('.')})" if str(error).strip() else ""
            print(
                f"Error: out of memory{detail}. Use a smaller size, one --trace, or fewer --workers.",
                file=sys.stderr,
            )
            sys.exit(2)


def _is_out_of_memory(error: Exception) -> bool:
    """TensorFlow and PyTorch have errors of their own for it, which are known here by name."""
    if isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
        return True
    named = type(error).__name__ in ("ResourceExhaustedError", "OutOfMemoryError")
    return named or "can't allocate memory" in str(error)
