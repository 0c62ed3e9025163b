"""Files of landmarks."""
