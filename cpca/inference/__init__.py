"""Inference on arrays, in a folder for each question.

permutation/  Is an effect more than chance?
resampling/   How far would the components move in another sample, and how well do they predict?
parametric/   What do the F and t distributions say?
diagnostics/  Which rows or which assumptions does the answer rest on?
"""
