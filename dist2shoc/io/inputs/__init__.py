"""Fields from the files that users have, read piece by piece where the format allows."""
