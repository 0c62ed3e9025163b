"""Johnson-Adams with y kept only where an edge meets an edge."""
