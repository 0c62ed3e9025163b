"""What is minimised: costs, constraints and input checks."""
