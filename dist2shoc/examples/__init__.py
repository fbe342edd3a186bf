"""The example case files that come with the package."""

from importlib import resources

from ..errors import InputError, suggestion


def example_names() -> list[str]:
    """Return the names of the examples, sorted and without '.toml'."""
    files = resources.files(__package__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    """Return the TOML text of the named example, or raise InputError if there is none."""
    name = name.removesuffix(".toml")
    if name not in example_names():
        raise InputError(f"there is no example {name!r}. {suggestion(name, example_names())}")
    return (resources.files(__package__) / f"{name}.toml").read_text(encoding="utf-8")
