"""Lets `python -m dist2shoc` run the command line."""

from .cli.main import main

main()
