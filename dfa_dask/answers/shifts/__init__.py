"""What each customer started or stopped buying, or buys more or less of: by category, tested over their baskets."""
