"""One module for each table or figure. See docs/results.md."""
