"""Finds out what a block does, and answers with a `Recipe`. Start reading at `verdicts.py`."""
