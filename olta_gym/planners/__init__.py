"""The planners, and the contract that they share."""
