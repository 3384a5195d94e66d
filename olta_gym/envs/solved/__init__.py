"""Problems whose optimum is known, on which `olta bench` scores agents."""
