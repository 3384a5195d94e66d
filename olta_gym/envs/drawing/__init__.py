"""Pictures of our envs."""
