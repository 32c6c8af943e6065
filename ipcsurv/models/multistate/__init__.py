"""Moves between states: occupancies, Cox models for each move, and Fine and Gray's regression."""
