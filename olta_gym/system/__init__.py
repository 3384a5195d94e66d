"""What deals with the operating system: files, signals, worker processes and clusters."""
