"""A user's function as a world: plain, batched or compiled."""
