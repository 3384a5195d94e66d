"""Turn what a user hands to an agent, an env or a model, into a world to plan in."""
