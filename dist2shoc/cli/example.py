"""`dist2shoc example`: list or print the case files that come with the package."""

import click

from ..examples import example_names, example_text


@click.command("example")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """List the example cases, or print the one called NAME."""
    if name:
        click.echo(example_text(name), nl=False)
        return
    for example in example_names():
        summary = example_text(example).splitlines()[0].removeprefix("# ")
        click.echo(f"{example:22}{summary}")
