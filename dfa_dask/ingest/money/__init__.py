"""What each row was worth: which columns say so, how they are spelled, and what is a return."""
