"""`chanest list` and `chanest show`."""

from textwrap import fill
from typing import Annotated

import typer

# A preset's use follows from the start of its name.
USES = {
    "BER and BLER against SNR": ("demo", "ofdm-", "pusch-", "umi-"),
    "pilot design": ("pilot-",),
    "FDD feedback in 5G NR": ("nr-",),
    "FDD feedback on a simpler link": ("fdd-",),
    "the papers' figures": ("paper-",),
}


def list_choices() -> None:
    """List the presets by their use, and the receivers and channels."""
    from chanest.link import KINDS, scenario_class
    from chanest.studies.loading.document import preset_file, preset_names, read_document
    from chanest.studies.loading.reference import summary
    from chanest.studies.loading.schema import keys_of, model_names
    from chanest.trackers.registry import tracker_names

    presets = {name: read_document(preset_file(name)).get("description", "") for name in preset_names()}
    print("Run a preset with `chanest run NAME`, or print it as a file to edit with `chanest show NAME`.\n")
    for use, starts in USES.items():
        _print_section(f"Presets for {use}", {n: text for n, text in presets.items() if n.startswith(starts)})
    print("Receivers on every kind of link: the trackers")
    print(
        fill(
            ", ".join(tracker_names()),
            100,
            initial_indent="  ",
            subsequent_indent="  ",
            break_on_hyphens=False,
        ),
        end="\n\n",
    )
    for kind in KINDS:
        scenario = scenario_class(kind)
        _print_section(f'Other receivers where link.kind = "{kind}"', scenario.references())
        tables = [table for key in keys_of(scenario).get("channel", []) for table in key.tables]
        channels = {name: summary(table) for table in tables for name in model_names(table)}
        _print_section(f'Channels (channel.model) where link.kind = "{kind}"', channels)


def show(preset: Annotated[str, typer.Argument(metavar="PRESET", help="See `chanest list`.")]) -> None:
    """Print a preset as a commented study file, to edit and run."""
    from chanest.studies.loading.reference import annotated_preset

    print(annotated_preset(preset), end="")


def _print_section(title: str, entries: dict[str, str]) -> None:
    if entries:
        width = max(map(len, entries))
        lines = [
            fill(f"  {name:<{width}}  {text}", 100, subsequent_indent=" " * (width + 4))
            for name, text in entries.items()
        ]
        print(title, *lines, "", sep="\n")
