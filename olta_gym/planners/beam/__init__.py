"""Beam search, for finitely many actions and little or no noise."""
