"""Rolls a DTensor by point-to-point exchange. Imported only once there is a DTensor."""
