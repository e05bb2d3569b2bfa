"""The arguments and options that several commands share."""

from typing import Annotated

import typer

FileArgument = Annotated[
    str,
    typer.Argument(metavar="FILE", help="A workflow, in TOML."),
]
StoreOrExperimentArgument = Annotated[
    str,
    typer.Argument(metavar="STORE", help="A run's store, or an experiment's folder."),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key, as in model.temperature=2. May be repeated."),
]
WorkersOption = Annotated[
    int | None,
    typer.Option(metavar="N", help="Local workers of one core each. Default: all cores."),
]
SchedulerOption = Annotated[
    str | None,
    typer.Option(metavar="ADDRESS", help="Use a running Dask cluster: an address or a scheduler file."),
]
JsonOption = Annotated[
    bool,
    typer.Option("--json", help="Print one JSON object."),
]
