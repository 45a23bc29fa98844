"""Reading files and the shipped data sets. Private."""
