"""Delta and Iceberg tables: which of their files and rows are live. Only the driver needs their libraries."""
