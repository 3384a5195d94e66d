"""The optimisers. Each proposes plans and learns from their rollouts, and knows nothing of the others."""
