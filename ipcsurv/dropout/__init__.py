"""The dropout model: its weights, their derivatives, and checks of them."""
