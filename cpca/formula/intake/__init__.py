"""The one route from a call to the rows that are analysed, and later to new rows."""
