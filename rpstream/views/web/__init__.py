"""The parts of the live page: its routes, who may ask them, and what they answer."""
