"""What `cpca()` gives for a formula with lme4's random terms."""
