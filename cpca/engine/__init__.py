"""The method, on arrays. Start at `fit.py`, which is its outline.

The letters are the papers': the data Z, the designs G and H, and the metrics K and L.
"T&S" is Takane and Shibayama (1991), and "T&H" is Takane and Hunter (2001).
Names of terms and responses pass through here for messages, and are never parsed or looked up.
"""
