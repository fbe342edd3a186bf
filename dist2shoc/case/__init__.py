"""A case as plain, validated data: its grid, equation and other tables, and the reader of case files."""
