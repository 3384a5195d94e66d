"""A learned policy: what it sees, its network, and its file."""
