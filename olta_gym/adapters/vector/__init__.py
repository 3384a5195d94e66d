"""The sub-envs of sync, async and stable-baselines3 vector envs."""
