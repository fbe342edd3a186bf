from importlib import resources

import click


@click.command("job-script")
def command() -> None:
    """Prints the shell functions that the Slurm batch scripts share."""
    click.echo((resources.files(__package__) / "job.sh").read_text(), nl=False)
