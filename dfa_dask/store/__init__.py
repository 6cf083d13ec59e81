"""The model folder: Parquet and JSON that other tools can read."""
