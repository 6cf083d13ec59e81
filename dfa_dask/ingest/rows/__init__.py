"""From raw rows to clean events, and what is said about them."""
