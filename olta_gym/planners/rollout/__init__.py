"""Paired rollouts under a policy that is learned from them, for noisy problems with many states."""
