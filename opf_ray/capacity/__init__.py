"""How much load, generation or transfer can be added, so that every row still has a solution."""
