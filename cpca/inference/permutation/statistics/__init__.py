"""What a permutation test computes of each rearrangement. `base.py` has the calling convention."""
