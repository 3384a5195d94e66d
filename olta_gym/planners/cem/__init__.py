"""Sampling MPC: a population of action sequences and feedback gains."""
