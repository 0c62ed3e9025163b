"""The parts of branch and bound."""
