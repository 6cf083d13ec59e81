"""`dfa-dask serve`: pages and an API on a stored model. Nothing here writes to it."""
