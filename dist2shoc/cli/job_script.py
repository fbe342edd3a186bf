"""`dist2shoc job-script`: print job.sh, for a batch script to source."""

from importlib import resources

import click


@click.command("job-script")
def command() -> None:
    """Print the shell functions that the Slurm batch scripts share."""
    click.echo((resources.files(__package__) / "job.sh").read_text(), nl=False)
