"""From a relaxed matching to a good permutation."""
