"""Files of problems, solutions and unfinished proofs."""
