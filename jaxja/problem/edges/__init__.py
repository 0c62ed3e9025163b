"""Problems whose pair costs lie on the edges of two graphs."""
