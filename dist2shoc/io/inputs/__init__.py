"""Fields from the files that users have, read a few planes at a time where the format allows."""
