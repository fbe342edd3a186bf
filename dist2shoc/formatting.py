"""Formats sizes, durations and shapes for people to read."""


def size_text(count: float) -> str:
    """Format a number of bytes to three digits with a binary unit, as in '1.5 GiB'."""
    for unit in ("B", "KiB", "MiB", "GiB", "TiB"):
        if count < 1000:
            return f"{count:.3g} {unit}"
        count /= 1024
    return f"{count:.3g} PiB"


def duration_text(seconds: float) -> str:
    """Format a duration as hours, minutes and seconds, as in '1:02:03'."""
    minutes, whole_seconds = divmod(round(seconds), 60)
    return f"{minutes // 60}:{minutes % 60:02d}:{whole_seconds:02d}"


def shape_text(shape: tuple[int, ...]) -> str:
    """Format a shape, as in '64 x 64 x 32'."""
    return " x ".join(map(str, shape))
