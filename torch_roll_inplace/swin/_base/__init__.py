"""Holds what all the other parts of `swin/` share, such as recipes, guards and refusals."""
