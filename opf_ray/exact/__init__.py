"""The builtin exact solver: a primal-dual interior-point method, one scenario in each lane."""
