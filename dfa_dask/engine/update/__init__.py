"""Adding new rows to a stored model, without the log that it was fitted to."""
