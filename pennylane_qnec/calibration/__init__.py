"""What a device publishes about itself, and the files that hold it."""
