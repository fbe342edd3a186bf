"""The shipped cases."""

from importlib import resources

from ..errors import InputError, suggestion


def example_names() -> list[str]:
    files = resources.files(__package__).iterdir()
    return sorted(file.name.removesuffix(".toml") for file in files if file.name.endswith(".toml"))


def example_text(name: str) -> str:
    name = name.removesuffix(".toml")
    if name not in example_names():
        raise InputError(f"there is no example {name!r}. {suggestion(name, example_names())}")
    return (resources.files(__package__) / f"{name}.toml").read_text(encoding="utf-8")
