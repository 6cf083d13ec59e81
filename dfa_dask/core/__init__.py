"""The window, the purchases and the fitted model, as plain data."""
