"""The planners that grow a tree: one flat tree, one loop, and a rule for each."""
