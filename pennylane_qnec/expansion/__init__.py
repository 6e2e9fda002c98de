"""From noise sites to a weighted group of circuits."""
