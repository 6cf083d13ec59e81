"""Where tasks run, and their way to files, the terminal and messages."""
