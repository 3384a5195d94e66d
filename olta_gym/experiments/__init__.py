"""Episodes, sweeps, their storage and reports, and the theory."""
