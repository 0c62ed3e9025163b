"""Problems with a few candidates for each point."""
