"""From blocks to the optimum of each candidate rank."""
