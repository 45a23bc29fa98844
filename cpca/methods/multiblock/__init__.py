"""Methods for two or more blocks of variables."""
