"""Relaxations, which bound the cost from below. `protocol.py` says what one is."""
