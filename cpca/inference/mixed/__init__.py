"""Inference for the mixed model: by response, over all the responses, and by resampling."""
