"""What a forecast is told about customers, products and their pairs at an origin."""
