"""`milops-rt user`."""

from enum import StrEnum
from typing import Annotated

import typer

from milops_rt.cli.options import ConfigPath, Overrides
from milops_rt.errors import InputError


class RoleOption(StrEnum):
    VIEWER = "viewer"
    OPERATOR = "operator"


def user(
    config: ConfigPath,
    name: Annotated[str, typer.Argument(help="As the event log will show it.")],
    role: Annotated[RoleOption, typer.Option(help="Only an operator may act.")] = RoleOption.VIEWER,
    no_password: Annotated[
        bool, typer.Option("--no-password", help="The site's proxy names this user.")
    ] = False,
    remove: Annotated[bool, typer.Option("--remove", help="Remove the user.")] = False,
    overrides: Overrides = None,
) -> None:
    """Add, replace or remove a user of the operator page. A running daemon sees it at once."""
    from milops_rt.config.loading import load_config
    from milops_rt.web.users import set_account

    if (path := load_config(config, overrides or ()).http.users_file) is None:
        raise InputError(f'{config}: add users_file = "users.toml" under [http] first.')
    if remove:
        set_account(path, name, None)
        return typer.echo(f"Removed {name} from {path}.")
    password = None
    if not no_password:
        password = typer.prompt("Password", hide_input=True, confirmation_prompt=True, err=True)
    set_account(path, name, "operator" if role is RoleOption.OPERATOR else "viewer", password)
    typer.echo(f"Saved {name}, as {role.value}, in {path}.")
