"""Users' tables, arrays and labels, brought to one form."""
