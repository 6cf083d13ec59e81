"""What a job publishes beside a stored model: the page, and for an analysis the backtest and tables."""
