"""The growth curve model and its hypotheses."""
