"""From a log to blocks of whole customers."""
