"""Whether a twin can be trusted. None of these steps counts as a model call."""
