import click

from ..examples import example_names, example_text


@click.command("example")
@click.argument("name", required=False)
def command(name: str | None) -> None:
    """Lists the shipped cases, or prints one."""
    if name:
        click.echo(example_text(name), nl=False)
        return
    for each in example_names():
        click.echo(f"{each:22}{example_text(each).splitlines()[0].removeprefix('# ')}")
