"""What an agent believes of a state that it cannot see."""
