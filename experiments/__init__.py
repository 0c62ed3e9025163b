"""One module for each table or figure. README.md is their index."""
