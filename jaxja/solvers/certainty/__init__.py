"""How sure a matching is: how much more those cost that differ from it."""
