"""`milops-rt backup` and `milops-rt restore`."""

from pathlib import Path
from typing import Annotated

import typer

from milops_rt.cli.options import ConfigPath, Overrides
from milops_rt.cli.output import require_outputs


def backup(
    config: ConfigPath,
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The zip file to write.")
    ],
    overrides: Overrides = None,
) -> None:
    """Save all that the daemon needs to resume, while it runs. No secret is included."""
    from milops_rt.daemon.backup import back_up
    from milops_rt.site.binding import load_site

    site = load_site(config, overrides or ())
    require_outputs(site, [output], [config])
    manifest = back_up(site, config, output)
    typer.echo(f"Saved the state of {manifest.time:%Y-%m-%d %H:%M} UTC to {output}.")


def restore(
    config: ConfigPath,
    file: Annotated[Path, typer.Argument(metavar="FILE", help="A file that backup wrote.")],
    overrides: Overrides = None,
) -> None:
    """Put a backup into the state folder of a daemon that is stopped. The old state is kept."""
    from milops_rt.daemon import backup
    from milops_rt.site.binding import load_site
    from milops_rt.store.folder import state_dir

    site = load_site(config, overrides or ())
    manifest, kept = backup.restore(site, file)
    typer.echo(
        f"Restored the state of {manifest.time:%Y-%m-%d %H:%M} UTC to {state_dir(site.config)}.\n"
        "Orders given and volumes pumped since then are not in it."
    )
    if kept:
        typer.echo(f"The state that was there is kept in {kept}.")
