"""Finding a log's files, opening them as tables, and sampling those."""
