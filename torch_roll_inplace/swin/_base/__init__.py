"""What all the steps of a call share: a block as data, and what it remembers."""
