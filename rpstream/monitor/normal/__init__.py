"""What one regime looks like: its window, shape and reservoir, and fitting them."""
