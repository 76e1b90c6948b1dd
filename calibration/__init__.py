"""Measure the lab: camera intrinsics and poses, noise figures and a detector."""
