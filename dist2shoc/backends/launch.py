"""The type of a kernel with its arguments bound."""

from collections.abc import Callable

Launch = Callable[[], object]
