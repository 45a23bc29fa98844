"""From text and tables to labelled Z, G and H. Private."""
