"""From one scan to a clean, sampled surface."""
