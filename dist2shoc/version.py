"""The release's version, which files record and pyproject.toml reads."""

VERSION = "1.0.0"
