"""From text and tables to one labelled problem, in stages.

`text` reads the formula, `tables` brings every container to one form, and `expressions` runs the
Python inside a formula. `responses` and `designs` build Z, G and H from those, and `intake` is the
one route by which every method calls them.
"""
