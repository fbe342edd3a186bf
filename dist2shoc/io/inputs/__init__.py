"""Reads input fields from users' files.

A format's module only lists what a file holds, as `Contents`. reading.py then chooses, orients, unpacks and slices the
field in the same way for all formats, piece by piece where the format allows.
"""
