"""What users are told: errors about their arguments, the place of a fault in their code, and progress."""
