"""What a campaign added to its recipients' spend, visits and purchases."""
