"""A user's functions and constraints, described for the extension."""
