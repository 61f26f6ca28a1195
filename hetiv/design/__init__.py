"""Terms and a table to a `Design`: sorted arrays, and what was dropped and why."""
