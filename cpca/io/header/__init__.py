"""Where the names are: under any title or metadata, and over one line or several."""
