"""Steps and results, as tables, pictures and files."""
