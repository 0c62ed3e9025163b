"""Files of graphs and molecules."""
