"""Plans, reports and pictures."""
