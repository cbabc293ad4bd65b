"""The method itself: arrays in, a selection out. It is private, and screen.py is the way in."""
